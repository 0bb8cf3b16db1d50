#!/bin/bash
# A parameter sweep as a Slurm array. Task i sets KEY to value i, counted from 0, and writes STEM_KEY_VALUE.h5.
#
#     sbatch --array=0-2 jobs/slurm_sweep.sbatch CONFIG parameters.eps 0.01 0.02 0.05 [--set KEY=VALUE]...
#
# Each task runs through slurm.sbatch, so it requeues itself and reads the same variables. One more:
#     SPDEMPI_JOBS   the folder that holds slurm.sbatch; "jobs" by default
#
#SBATCH --job-name=spdempi-sweep
#SBATCH --ntasks=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append

set -u
refuse() {
    echo "error: $1" >&2
    exit 2
}

[[ $# -ge 3 && -n ${SLURM_ARRAY_TASK_ID:-} ]] ||
    refuse "submit this as: sbatch --array=0-N jobs/slurm_sweep.sbatch CONFIG KEY VALUE... [OPTION]..."
runner=${SPDEMPI_JOBS:-jobs}/slurm.sbatch # Slurm runs a copy of this file, so $0 does not lead there
[[ -f $runner ]] || refuse "there is no $runner. Set SPDEMPI_JOBS to the folder that holds slurm.sbatch."

config=$1 key=$2 values=()
shift 2
while [[ $# -gt 0 && $1 != --* ]]; do
    values+=("$1")
    shift
done
[[ $SLURM_ARRAY_TASK_ID -lt ${#values[@]} ]] ||
    refuse "task $SLURM_ARRAY_TASK_ID has no value. For ${#values[@]} values, use --array=0-$((${#values[@]} - 1))."

value=${values[SLURM_ARRAY_TASK_ID]}
output=$(basename "$config" .toml)_${key}_${value//\//_over_}.h5
echo "$key = $value, value $((SLURM_ARRAY_TASK_ID + 1)) of ${#values[@]}"
exec bash "$runner" "$config" "$@" --set "$key=$value" --output "$output"
