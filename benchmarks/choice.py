"""Every plan on each of a range of problems: how good is the choice of "auto", and which method wins where?"""

from functools import partial
from typing import Any

import spdempi
from benchmarks.measuring import best_times, job, report
from spdempi.analyses.setup import Setup
from spdempi.problem.problem import read_problem
from spdempi.runtime.world import World

_HOPELESS = 40  # a plan that the model puts this far behind is not run, unless it is quick anyway


def _example3(points: int, tolerance: float, **equation: Any) -> dict[str, Any]:
    config = job("example3_noncommuting", points, method={"tolerance": tolerance})
    config["equation"] |= equation
    return config


def problems() -> dict[str, dict[str, Any]]:
    walls = _example3(32, 1e-6, noise=["sigma2*cos(x)*u", "0.3"], initial="sin(x/2)")
    walls["domain"]["x"]["boundary"] = "dirichlet"
    return {
        "Example 3, 20 points, 1e-8": _example3(20, 1e-8),
        "Example 3, 64 points, 1e-8": _example3(64, 1e-8),
        "Example 3, 256 points, 1e-8": _example3(256, 1e-8),
        "Example 3, 1024 points, 1e-4": _example3(1024, 1e-4),
        "noise that varies in time, 32 points, 1e-6": _example3(
            32, 1e-6, noise=["sigma1*u_x", "sigma2*cos(x + 3*t)*u"]
        ),
        "correlated growth rate, 48 points, 1e-6": _example3(
            48, 1e-6, noise=[{"term": "0.5*u", "correlation": "exp(cos(x - x2) - 1)"}]
        ),
        "noise up to the walls, 32 points, 1e-6": walls,
        "stochastic heat, 48 points, 1e-4": job("stochastic_heat"),
        "common noise, 64 points, 1e-8": job("common_noise"),
        "channel, 32 x 17, 1e-4": job("channel_pollutant"),
        "mixing, 16², 1e-3": job("mixing_2d", 16),
        "mixing, 48², 1e-3": job("mixing_2d", 48),
    }


def _forced(config: dict[str, Any], settings: dict[str, Any]) -> None:
    chosen = {key: settings[key] for key in ("order", "storage") if key in settings}
    spdempi.solve(config | {"method": config["method"] | {"name": settings["method"], **chosen}})


def auto() -> None:
    for name, config in problems().items():
        usable = Setup(read_problem(config), World()).planning.usable
        plans = [plan for plan in usable if plan.seconds < max(min(_HOPELESS * usable[0].seconds, 40), 2)]
        works = [partial(spdempi.solve, config), *(partial(_forced, config, plan.settings) for plan in plans)]
        chosen, *times = best_times(works, rounds=4, patience=4)
        for plan, taken in zip(plans, times, strict=True):
            report(f"  {plan.label}", f"{taken:.3g} s (model {plan.seconds:.2g} s)")
        report(
            name, f"auto takes {chosen:.3g} s, {chosen / min(times):.2f} times the best", "2", chosen <= 2 * min(times)
        )


def methods() -> None:
    """The time of each named method to a tolerance."""
    every, staged = ("wce", "scm", "moments", "montecarlo"), ("wce", "scm", "moments")
    cases = {
        "Example 3, 32 points, 3e-2": (_example3(32, 3e-2), every),
        "Example 3, 32 points, 1e-8": (_example3(32, 1e-8), staged),
        "Example 3, 256 points, 1e-6": (_example3(256, 1e-6), staged),
        "noise up to the walls, 32 points, 1e-6": (problems()["noise up to the walls, 32 points, 1e-6"], staged),
        "stochastic heat, 48 points, 1e-4": (job("stochastic_heat"), staged),
    }
    for name, (config, names) in cases.items():
        times = best_times([partial(_forced, config, {"method": each}) for each in names], rounds=3, patience=2)
        report(name, ", ".join(f"{each} {taken:.2g} s" for each, taken in zip(names, times, strict=True)))
