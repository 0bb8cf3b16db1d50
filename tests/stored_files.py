"""Store a job's result and a checkpoint of it, which every later version must open and continue.

Write a tiny job as tests/format2/NAME.toml. Then stop it after some share of its work, here 70%:

    python -m tests.stored_files tests/format2/NAME.toml 0.7

This writes NAME.h5 and NAME.h5.ckpt beside the job, and prints the checkpoint's scopes. Further options go to spdempi.
Under mpiexec, the checkpoint holds a share from each rank. Once committed, the files are never written anew.
"""

import argparse
import json
import math
import signal
import zipfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from spdempi.cli.main import main
from spdempi.runtime.timetable import Timetable

FOLDERS = sorted(Path(__file__).parent.glob("format[0-9]*"))
STOPPED = 75
_HEADER = "header.json"


class Run(NamedTuple):
    """A run's exit code, its work, and the members of the checkpoint that it read.

    The work is the number of times that the run asked whether to stop. Every solver asks after each unit of its work,
    such as a step, a product or a batch, so the count does not depend on the machine's speed.
    """

    code: int
    work: int
    read: set[str]


def run_job(job, result, *options, most_work=math.inf):
    """Run the command in this process. It stops with a checkpoint as soon as its work exceeds `most_work`."""
    work = 0
    read = set()
    read_array = np.lib.format.read_array

    def look(_timetable, _advanced):
        nonlocal work
        work += 1
        return ("the limit on work" if work > most_work else ""), False

    def noting_read(member, **keywords):
        if isinstance(member, zipfile.ZipExtFile):
            read.add(member.name)
        return read_array(member, **keywords)

    with (
        mock.patch.object(Timetable, "look", look),
        mock.patch.object(np.lib.format, "read_array", noting_read),
        mock.patch.object(signal, "signal"),
    ):
        code = main([str(job), "--output", str(result), "--quiet", *options])
    return Run(code, work, read)


def members_of(checkpoint):
    """The names of a checkpoint's arrays, shares included."""
    with zipfile.ZipFile(checkpoint) as archive:
        return set(archive.namelist()) - {_HEADER}


def scope_of(member):
    return member.partition("/")[0]


def scopes_of(checkpoint):
    return {scope_of(member) for member in members_of(checkpoint)}


def copy_without(scope, checkpoint, copy):
    """Write a valid copy of the checkpoint that lacks one scope."""
    with zipfile.ZipFile(checkpoint) as whole, zipfile.ZipFile(copy, "w") as part:
        kept = [member for member in whole.namelist() if scope_of(member) not in (scope, _HEADER)]
        for member in kept:
            part.writestr(member, whole.read(member))
        part.writestr(_HEADER, json.dumps(json.loads(whole.read(_HEADER)) | {"members": len(kept)}))


def store(job, share, options):
    """Write the job's result, and then its checkpoint after that share of the work."""
    result = job.with_suffix(".h5")
    checkpoint = job.with_suffix(".h5.ckpt")
    if result.exists() or checkpoint.exists():
        raise SystemExit(f"{job} is stored already. Choose another name, or remove its files if they are uncommitted.")
    whole = run_job(job, result, *options)
    if whole.code != 0:
        raise SystemExit(whole.code)
    part = run_job(job, result, *options, most_work=round(share * whole.work) - 1)
    if part.code != STOPPED:
        raise SystemExit(f"{job} did not stop. Give a smaller share, or a job with more work.")
    if whole.work:  # only rank 0 counts
        print(f"{checkpoint}: after {part.work} of {whole.work} units of work, with {sorted(scopes_of(checkpoint))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", type=Path, help="the TOML configuration")
    parser.add_argument("share", type=float, help="the share of the work after which to stop")
    arguments, options = parser.parse_known_args()
    store(arguments.job, arguments.share, options)
