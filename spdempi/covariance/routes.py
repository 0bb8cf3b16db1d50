"""Choose the cheapest way through Step 3 for a dense covariance.

The whole numbers in the costs count NumPy calls, or passes over an array.
"""

from collections.abc import Callable, Sequence

from spdempi.covariance.krylov import LARGEST_DIMENSION, by_krylov, expected_applications
from spdempi.covariance.powers import by_powers, squarings_worthwhile
from spdempi.covariance.stage_map import Moments, Progress, StageMap, by_stepping
from spdempi.speeds import CALL, FLOP, TOUCH, eigh_seconds

LARGEST_FOR_POWERS = 64  # the map on symmetric matrices then takes 35 MB
LARGEST_FOR_KRYLOV = 400  # its basis is 130 covariances

ROUTES: dict[str, Callable[..., Progress]] = {
    "stepping": by_stepping,
    "powers": by_powers,
    "krylov": by_krylov,
}


def stage_seconds(size: int, terms: int) -> float:
    """The time of one plain stage, on one core."""
    return 12 * CALL + terms * (4 * size**3 * FLOP + 6 * size**2 * TOUCH)


def route_seconds(size: int, terms: int, stages: float, marks: int, stiffness: float) -> dict[str, float]:
    """The time that each open route takes over `stages`, of which `marks` are reported.

    `stiffness` is the decay exponent of the covariance's fastest mode over one stage.
    """
    costs = {"stepping": stages * stage_seconds(size, terms)}
    if size <= LARGEST_FOR_POWERS:
        packed = size * (size + 1) // 2
        squarings = squarings_worthwhile(size, stages, stages / marks)
        building = 4 * size * CALL + 12 * packed * size**2 * TOUCH
        jumps = stages / 2**squarings + marks * squarings / 2
        costs["powers"] = (
            (squarings + 1) * building
            + (2 * terms * size**2 + 4 * squarings * packed**2) * packed * FLOP
            + jumps * (8 * CALL + packed**2 * TOUCH)
        )
    if size <= LARGEST_FOR_KRYLOV and stages > LARGEST_DIMENSION / 2:
        one = stage_seconds(size, terms + 1) + 8 * CALL + 60 * size**2 * TOUCH
        costs["krylov"] = 200 * CALL + expected_applications(stages * min(stiffness, 4.0)) * one + marks * 20 * CALL
    return costs


def advance(stage_map: StageMap, moments: Moments, counts: Sequence[int], done: int, stiffness: float) -> Progress:
    """Iterate from `done` stages to each of the rising `counts`."""

    def costs() -> dict[str, float]:
        pending = sum(count > done for count in counts)
        return route_seconds(len(moments.mean), len(stage_map.terms), counts[-1] - done, pending, stiffness)

    if counts[-1] == done + 1:
        yield done + 1, stage_map(moments)
        return
    terms, size = len(stage_map.terms), len(moments.mean)
    if terms > 4 and 40 * CALL + 2 * (terms * size) ** 2 * FLOP + eigh_seconds(terms) < min(costs().values()) / 4:
        stage_map = stage_map.compressed(moments.mean)
    seconds = costs()
    # A fast route may stop early. Stepping never does.
    for name in sorted(seconds, key=seconds.__getitem__):
        if pending := [count for count in counts if count > done]:
            for count, moments in ROUTES[name](stage_map, moments, pending, done):  # noqa: B020
                done = int(count)
                yield done, moments
