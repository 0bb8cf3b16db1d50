"""Check what a grid says about infinite time. For one that the user gave, find the slowest rates on another too.

They belong to the modes that last longest. The solution need not hold those, so its smoothness says nothing about them.
"""

import math
from contextlib import suppress
from dataclasses import replace

from spdempi.analyses.setup import Setup
from spdempi.errors import InputError, NumericalError, Stopped
from spdempi.planning.choice import plan_for
from spdempi.planning.execution import execute
from spdempi.planning.growth import growth_plans, growth_rates
from spdempi.planning.job import Job
from spdempi.problem.settings import Method, Output, Time
from spdempi.runtime.runtime import Runtime
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.history import History
from spdempi.stepping.long_time import Growth

_NOTICEABLE = 1e-3  # as for the solution on a grid that is given
_ACCURACY = _NOTICEABLE / 10  # of the rates that are only compared
_MORE, _FEWER = 1.5, 0.75  # times the points; the first tells more, but may cost many times as much
_QUICK_SECONDS = 1.0  # no longer is spent on more points, or on a refusal


def long_time_warnings(setup: Setup, history: History, runtime: Runtime) -> list[str]:
    """About the growth rates or the steady state that were found. Every rank must ask."""
    found = []
    if setup.discretization.has_given_points and setup.growth:
        found = growth_warnings(setup, runtime)
    if setup.discretization.has_given_points and (slow_rate := runtime.world.broadcast(history.slow_rate)):
        found = found or _slow_mode_warnings(setup, slow_rate, runtime)
    return found or runtime.world.on_root(lambda: setup.discretization.missed_modes(setup.growth))


def _slow_mode_warnings(setup: Setup, rate: float, runtime: Runtime) -> list[str]:
    """A grid's slightest error, such as a leak, can make or mar a mode that decays at so slow a `rate`."""
    problem, present = setup.problem, setup.discretization
    lean = replace(problem, method=Method(), output=Output(covariance="none", modes=0), configuration={})
    lean = replace(lean, time=Time(problem.time.end, 1, problem.time.start))
    factor = _MORE if setup.planning.usable[0].seconds <= _QUICK_SECONDS else _FEWER
    with suppress(InputError, NumericalError, Stopped), runtime.aside("steady_state"):
        job = Job(lean, present.rescaled(factor).unprojected, setup.resources, _ACCURACY)
        other = runtime.world.broadcast(execute(plan_for(job), runtime).history.slow_rate)
        if other and math.isclose(rate, other, rel_tol=_NOTICEABLE):
            return []
    return [
        f"the steady state hangs on a mode that decays at a rate of only {rate:.1e}, and no other grid confirmed "
        "that rate. If the equation conserves an integral, the grid leaks it. Raise the points, or leave them out."
    ]


def growth_warnings(setup: Setup, runtime: Runtime) -> list[str]:
    """About the rates that were found. Every rank must ask."""
    growth = setup.growth
    assert growth is not None
    try:
        with runtime.aside("growth_rate"):
            change = _change(setup, growth, runtime)
    except Stopped:
        return ["the growth rates were not checked on another grid, since the run was asked to stop."]
    except (InputError, NumericalError):
        runtime.reporter.notice("the growth rates could not be checked on another grid. Compare with more points.")
        return []
    return [f"{change} Raise the points, or leave them out."] if change else []


def doubt_about_refusal(setup: Setup, runtime: Runtime) -> str:
    """What to add to the verdict that there is no steady state. A grid may be too coarse, or so fine that round-off
    hides a weak damping. Every rank must ask.
    """
    with suppress(InputError, NumericalError, Stopped), runtime.aside("growth_rate"):
        if _is_quick(job := _job(setup, setup.discretization)):
            change = _change(setup, growth_rates(job, runtime), runtime)
            return change and f" But {change} Try other points, or leave them out."
    return " To rule out a fault of the grid, compare with other points."


def _change(setup: Setup, growth: Growth, runtime: Runtime) -> str:
    """A sentence, if the rates on another grid differ noticeably."""
    other, word = _on_another_grid(setup, runtime)
    growth, other = (rates.at_least(*setup.discretization.least_rates) for rates in (growth, other))
    scale = max(abs(growth.second_moment), abs(growth.mean), growth.least_scale, other.least_scale)
    pairs = {"growth_rate": (growth.second_moment, other.second_moment), "mean_growth_rate": (growth.mean, other.mean)}
    for name, (here, there) in pairs.items():
        if not math.isclose(here, there, abs_tol=(_NOTICEABLE + growth.error) * scale):
            return (
                f"the growth rates depend on the grid: {name} is {here:.6g} here, and {there:.6g} with {word} points."
            )
    return ""


def _on_another_grid(setup: Setup, runtime: Runtime) -> tuple[Growth, str]:
    """The rates with "more" points if they are quickly found, or else with "fewer"; and that word."""
    present = setup.discretization
    with suppress(InputError, NumericalError):
        if _is_quick(_job(setup, present)) and _is_quick(finer := _job(setup, present.rescaled(_MORE))):
            return growth_rates(finer, runtime), "more"
    coarser = _job(setup, present.rescaled(_FEWER))
    if coarser.equation.unknowns == present.unprojected.unknowns:
        raise NumericalError("there is no coarser grid.")
    return growth_rates(coarser, runtime), "fewer"


def _job(setup: Setup, discretization: Discretization) -> Job:
    """For its growth rates alone, in whichever storage is fastest."""
    return Job(replace(setup.problem, method=Method()), discretization.unprojected, setup.resources, _ACCURACY)


def _is_quick(job: Job) -> bool:
    return growth_plans(job)[0].seconds <= _QUICK_SECONDS
