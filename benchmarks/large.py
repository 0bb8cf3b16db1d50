"""Time and memory of large and long problems that have no rival. Each runs once, on one core."""

import time
import tomllib
from typing import Any

import numpy as np

import spdempi
from benchmarks.measuring import ONE_THREAD, job, launched, method_of, report, room_files
from spdempi.results.summary import in_units
from spdempi.runtime.threads import blas_threads
from tests import kalman_bucy

_STEPS, _STEP = 1_000_000, 0.001


def _in_the_plane(interval: list[Any], drift: Any, noise: list[Any], initial: Any, end: float) -> dict[str, Any]:
    equation = {"calculus": "stratonovich", "drift": drift, "noise": noise, "initial": initial}
    domain = {name: {"interval": interval, "points": 128} for name in "xy"}
    return {"domain": domain, "equation": equation, "time": {"end": end}}


def _systems() -> dict[str, dict[str, Any]]:
    dynamo = job("kazantsev_dynamo", 40, method={"tolerance": 1e-6}, output={"growth_rate": True})
    terms = [{"u": "sqrt(2)"}, {"u": "sqrt(3.4)", "v": "-sqrt(3.4)"}]
    terms += [{name: f"sqrt({rate})*d{axis}(W)"} for name, rate in (("u", 2), ("v", 27.2)) for axis in "xy"]
    turing = {"u": "0.7*u + v + laplacian(u)", "v": "-1.7*u - v + 8*laplacian(v)"}
    flow = {"term": "0.3*(dy(W)*u_x - dx(W)*u_y)", "correlation": "exp(cos(x - x2) + cos(y - y2) - 2)"}
    medium = {"term": "i*u", "correlation": "exp(cos(x - x2) + cos(y - y2) - 2)"}
    return {
        "Dynamo that decays, 40³": dynamo | {"parameters": {"eta": 0.05, "s": 0.5}},
        "Dynamo that grows, 40³": dynamo | {"parameters": {"eta": 0.005, "s": 0.5}},
        "Turing system, 128²": _in_the_plane(
            [0, "40*pi"], turing, [{"term": term, "correlation": "white"} for term in terms], 0, 10
        ),
        "Random stream function, 128²": _in_the_plane([0, "2*pi"], "0.01*laplacian(u)", [flow], "cos(x)", 2),
        "Light beam, 128²": _in_the_plane([0, "2*pi"], "i/2*laplacian(u)", [medium], "1 + cos(x)", 2),
    }


def _report_run(name: str, config: dict[str, Any]) -> None:
    result, (peak,) = launched(config, 1, **ONE_THREAD)
    measured = f"{result.attrs['seconds_total']:.2g} s and {in_units(peak)}, by {method_of(result)}"
    if config.get("output", {}).get("growth_rate"):
        measured += f"; growth rate {float(result.growth_rate):+.3f}"
    report(name, measured + "".join(f"\n  warning: {warning}" for warning in result.warnings))


def large_systems() -> None:
    for name, config in _systems().items():
        _report_run(name, config)


def room_in_time() -> None:
    with room_files() as folder:
        text = (folder / "l_shaped_room.toml").read_text()
        _report_run("The L-shaped room to T = 4", tomllib.loads(text.replace('"room_', f'"{folder}/room_')))


def long_record() -> None:
    """A linear filter, whose log-likelihood the Kalman-Bucy equations give."""
    model = kalman_bucy.line()
    config = model.config(interval=[-np.inf, np.inf], points=48, scale=0.55)
    record = model.record(_STEP * np.arange(_STEPS + 1))
    exact = model.filtered(record, substeps=1)[-1]

    def by_stepper() -> float:
        stepper = spdempi.Stepper(config, _STEP)
        for increment in np.diff(record[:, 1:], axis=0):
            stepper.advance(increment)
        return stepper.log_mass

    def by_record() -> float:
        tables = {"path": config["path"] | {"record": record}, "time": {"end": record[-1, 0]}}
        return spdempi.solve(config | tables).log_mass[-1, 0]

    for work in (by_stepper, by_record):
        with blas_threads(1):
            start, found = time.process_time(), work()
        measured = (
            f"{time.process_time() - start:.0f} s; the log-likelihood, {exact:.0f}, is off by {found - exact:.0e}"
        )
        report(f"A million steps, {work.__name__}", measured)
