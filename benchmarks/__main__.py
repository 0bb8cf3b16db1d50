"""python -m benchmarks [NAME...]: ratios within one run. Use an otherwise idle machine."""

import sys

from benchmarks import (
    choice,
    core,
    filtering,
    high_rank,
    homogeneous,
    large,
    light_beam,
    moment_rivals,
    sampling_rivals,
    scaling,
    steady_homogeneous,
    steady_sparse,
    waste,
)

BENCHMARKS = {
    "tables": core.tables,
    "dense": core.dense,
    "startup": core.startup,
    "noises": core.noises,
    "checkpoints": core.checkpoints,
    "example3": moment_rivals.example3,
    "diffrax": sampling_rivals.diffrax_example1,
    "mixing": sampling_rivals.mixing,
    "in_time": waste.in_time,
    "waste": waste.waste,
    "ranks": scaling.two_ranks,
    "blocks": homogeneous.blocks,
    "blocks_by_size": homogeneous.blocks_by_size,
    "blocks_on_ranks": homogeneous.blocks_on_ranks,
    "steady_blocks": steady_homogeneous.steady_blocks,
    "light_beam": light_beam.light_beam,
    "filtering": filtering.filtering,
    "large_systems": large.large_systems,
    "room_in_time": large.room_in_time,
    "long_record": large.long_record,
    "penzl": steady_sparse.penzl,
    "room": steady_sparse.room,
    "cells": high_rank.cells,
    "pulses": high_rank.pulses,
    "cells_on_ranks": high_rank.cells_on_ranks,
    "methods": choice.methods,
    "auto": choice.auto,
    "model": scaling.model,
}

if set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"{__doc__}\nThe names are: {', '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
