"""Two ranks against one, and the model for many."""

import numpy as np

from benchmarks.core import dense_case
from benchmarks.measuring import ONE_THREAD, job, launched, report
from spdempi.planning.traffic import block_run, distributed_stage, lowrank_stage, moment_product
from spdempi.results.summary import in_units


def two_ranks() -> None:
    method = {"name": "wce", "step": 0.1, "order": 1, "substeps": 1, "truncation": 5e-5}
    rich = job("mixing_2d", 128, method=method)  # its flows have many harmonics, and it uses the transforms
    rich["equation"]["noise"] = ["sigma*exp(sin(y))/2*u_x", "sigma*exp(cos(x))/2*u_y"]
    low_rank = {"name": "wce", "storage": "lowrank", "tolerance": 1e-3}
    cases = {
        "Distributed recursion": (dense_case(10, recursion="distributed"), "seconds_step3"),
        "Low rank, 128² with many harmonics": (rich, "seconds_lowrank"),
        "Low rank, 256²": (job("mixing_2d", method=low_rank), "seconds_lowrank"),
        "Low rank, 32³": (job("mixing_3d", method=low_rank), "seconds_lowrank"),
    }
    for name, (config, timing) in cases.items():
        pairs = [[launched(config, ranks, **ONE_THREAD)[0].attrs[timing] for ranks in (1, 2)] for _ in range(3)]
        one, two = np.min(pairs, axis=0)
        report(
            f"{name}, two ranks against one",
            f"{one:.1f} s to {two:.1f} s: {one / two:.2f} times",
            "1.7",
            one > 1.7 * two,
        )


def model() -> None:
    """A MODEL, not a measurement: one stage, one product of the moment equation or a run by blocks, with one core for
    each rank.
    """
    routes = "".join(
        f" {route}: time | memory | sent |" for route in ("Distributed", "Low rank", "Moment equation", "Blocks")
    )
    print(f"| Ranks |{routes}\n" + "|---" * 13 + "|")
    for ranks in (8, 32, 128, 512, 1024):
        stages = (
            distributed_stage(size=4096, terms=15, ranks=ranks),
            lowrank_stage(size=1024**2, terms=5, rank=130, ranks=ranks),
            moment_product(layout=(256, 256), transport=0, ranks=ranks),
            block_run(count=256**2, inner=1, blocks=4096, outputs=11, seconds_each=1.0, ranks=ranks),
        )
        cells = [f"{each.seconds:.3g} s | {in_units(each.memory)} | {in_units(each.sent)}" for each in stages]
        print(f"| {ranks:,} | {' | '.join(cells)} |")
