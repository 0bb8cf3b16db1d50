"""Covariances of high rank with no symmetry, against short scripts that are each written for one problem."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import spdempi
from benchmarks.measuring import ONE_THREAD, job, launched, report
from benchmarks.plain_numpy import operators
from spdempi.results.summary import in_units
from spdempi.runtime.threads import blas_threads

OUTPUTS = 10


def cell_flow(points: int, tolerance: float = 1e-5) -> dict[str, Any]:
    """Growth in a random medium, stirred by a cellular flow."""
    equation = {
        "calculus": "ito",
        "drift": "0.02*(u_xx + u_yy) - sin(x)*cos(y)*u_x + cos(x)*sin(y)*u_y",
        "noise": [{"term": "0.7*u", "correlation": "exp(6*(cos(x - x2) + cos(y - y2) - 2))"}],
        "initial": "1 + cos(x)",
    }
    domain = {name: {"interval": [0, "2*pi"], "points": points} for name in "xy"}
    return {"domain": domain, "equation": equation, "time": {"end": 1}, "method": {"tolerance": tolerance}}


def _derivatives(points: int) -> list[np.ndarray]:
    k = np.fft.fftfreq(points, 1 / points)[:, None]
    return [np.fft.ifft(symbol * np.fft.fft(np.eye(points), axis=0), axis=0).real for symbol in (1j * k, -k * k)]


def cell_flow_script(n: int, steps: int) -> np.ndarray:
    """E u² at the outputs, by classical Runge-Kutta on the whole second moment, with a matrix for each grid line."""
    x, (first, second) = 2 * np.pi * np.arange(n) / n, _derivatives(n)
    along_x = 0.02 * second - np.cos(x)[:, None, None] * np.sin(x)[:, None] * first  # for each y
    along_y = 0.02 * second + np.cos(x)[:, None, None] * np.sin(x)[:, None] * first  # for each x
    kernel = np.exp(6 * (np.cos(x[:, None] - x) - 1))
    noise, start = 0.49 / 2 * np.kron(kernel, kernel), np.repeat(1 + np.cos(x), n)
    moment, found = np.outer(start, start), []
    half, other, stage = np.empty((3, n * n, n * n))
    for step in range(1, steps + 1):
        source = moment
        for order in (4, 3, 2, 1):  # Horner's form of the step, since the equation is linear
            cube = source.reshape(n, n, -1)
            np.matmul(along_y, cube, out=half.reshape(cube.shape))
            np.matmul(along_x, cube.swapaxes(0, 1), out=other.reshape(cube.shape).swapaxes(0, 1))
            half += other
            half += np.multiply(noise, source, out=other)
            for row in range(0, n * n, n):
                np.add(half[:, row : row + n], half[row : row + n].T, out=stage[:, row : row + n])
            stage *= 1 / (steps * order)
            stage += moment
            source = stage
        moment, stage = stage, moment
        if step % (steps // OUTPUTS) == 0:
            found.append(moment.diagonal().reshape(n, n).copy())
    return np.array(found)


def pulsing_flow(tolerance: float) -> dict[str, Any]:
    """The paper's Example 3 on 40 points until T = 20, with an advection that pulses."""
    config = job("example3_noncommuting", 40, time={"end": 20}, method={"tolerance": tolerance})
    config["equation"]["drift"] = "0.02*u_xx + 0.1*(1 + 0.5*cos(9*t))*sin(x)*u_x"
    return config


def pulsing_flow_script(tolerance: float) -> np.ndarray:
    """E u² at the outputs, by DOP853 on the equation of the second moment."""
    drift, (transport, reaction), start, _ = operators(3, 40)
    pulse = 0.5 * (drift - 0.02 * _derivatives(40)[1])
    steady = drift + (transport @ transport + reaction @ reaction) / 2
    products = np.outer(reaction.diagonal(), reaction.diagonal())

    def slope(t: float, flat: np.ndarray) -> np.ndarray:
        moment = flat.reshape(40, 40)
        half = (steady + np.cos(9 * t) * pulse) @ moment + 0.5 * (transport @ moment @ transport.T + products * moment)
        return (half + half.T).ravel()

    moments = [np.outer(start, start).ravel()]
    for span in pairwise(np.linspace(0, 20, OUTPUTS + 1)):  # its interpolation between steps would lose four digits
        moments.append(solve_ivp(slope, span, moments[-1], "DOP853", rtol=tolerance, atol=tolerance / 100).y[:, -1])
    return np.array(moments)[1:, ::41]


def _race(name: str, config: dict[str, Any], script: Callable[[], np.ndarray], exact: np.ndarray, rounds: int) -> None:
    """Processor times on one core, and the largest errors of E u² relative to its size at each output."""
    works, times, errors = (lambda: spdempi.solve(config).second_moment[1:], script), [np.inf] * 2, [0.0] * 2
    with blas_threads(1):
        for index in [0, 1] * rounds:
            start = time.process_time()
            found = works[index]()
            times[index] = min(times[index], time.process_time() - start)
            errors[index] = max(np.abs(a - b).max() / b.max() for a, b in zip(found, exact, strict=True))
    measured = f"{times[0]:.2f} s with error {errors[0]:.0e}; the script {times[1]:.2f} s with error {errors[1]:.0e}"
    report(name, measured, "as fast", times[0] <= times[1] and errors[0] <= config["method"]["tolerance"])


def cells() -> None:
    """Twenty steps are the fewest that are stable and end on the outputs."""
    _race("Cellular flow, 48²", cell_flow(48), lambda: cell_flow_script(48, 20), cell_flow_script(48, 80), 2)


def pulses() -> None:
    _race("Pulsing flow", pulsing_flow(1e-8), lambda: pulsing_flow_script(1e-8), pulsing_flow_script(1e-13), 5)


def cells_on_ranks() -> None:
    runs = [[launched(cell_flow(64), ranks, **ONE_THREAD) for ranks in (1, 2)] for _ in range(2)]
    for timing, what in (("seconds_integration", "the solve"), ("seconds_total", "with setup and modes")):
        one, two = np.min([[result.attrs[timing] for result, _ in pair] for pair in runs], axis=0)
        measured = f"{one:.1f} s to {two:.1f} s: {one / two:.2f} times"
        report(f"Cellular flow, 64², two ranks against one, {what}", measured, "1.7", one > 1.7 * two)
    for _, peaks in runs[0]:
        report(f"Its memory on {len(peaks)} rank(s)", " + ".join(map(in_units, peaks)), "2 GB", sum(peaks) < 2e9)
