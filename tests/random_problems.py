"""Seeded random problems, and their moments from SciPy's integrators on the closed equation."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from tests.support import FIELDS, equation_of, error, line, periodic, problem, walls

KINDS = ("plain", "stiff", "walls", "strong", "long", "quick", "jump", "pulse", "line", "rough")


def random_problem(seed):
    """A configuration, and the times at which the reference must restart its integrator."""
    random = np.random.default_rng(seed)
    kind, restarts = KINDS[seed % len(KINDS)], []

    def number(low, high):
        return round(float(random.uniform(low, high)), 3)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    end = number(8, 25) if kind == "long" else number(0.3, 2)
    x, wave = periodic(pick(9, 12, 16)), "x"
    if kind == "stiff":
        x = periodic(pick(18, 21))
    if kind == "walls" or (kind in ("jump", "rough", "long") and random.random() < 0.4):
        ends = [pick("dirichlet", "neumann") for _ in range(2)]
        x, wave = walls(pick(8, 11, 14), ends, values=[pick(0, number(-1, 1)) for _ in ends]), "3*x"
    envelope = "exp(-x^2/2)" if kind == "line" else "1"
    if kind == "line":
        x = line(pick(16, 21))

    def shape():
        return f"({number(-1, 1)} + {number(-1, 1)}*cos({pick(1, 2)}*{wave} + {number(0, 6)}))"

    clock = "1"
    if kind == "quick":
        clock = f"(1 + {number(0.3, 0.9)}*sin({pick(number(10, 60), 20 * np.pi / end)}*t))"
    elif kind == "jump":
        restarts = sorted([number(0.05, 0.95) * end, pick(number(0.05, 0.95), 0.5, 0.5001) * end])
        clock = f"(1 - {number(0.3, 1)}*heaviside(t - {restarts[0]}) + {number(0.3, 1)}*heaviside(t - {restarts[1]}))"
    elif kind == "pulse":
        middle, width = number(0.1, 0.9) * end, 10 ** number(-5, -2) * end
        restarts = [middle + k * width for k in (-7, -2, 0, 2, 7)]
        clock = f"(1 + {0.3 * width**-0.5}*exp(-((t - {middle})/{width})^2))"

    size = {"strong": 1.3, "long": 0.25}.get(kind, 0.5)
    makers = [
        lambda: f"{number(0.3, 1) * size}*u",
        lambda: f"{size}*{shape()}*u",
        lambda: f"{size}*{shape()}*{envelope}",
        lambda: f"{number(0.1, 0.5) * size}*u_x",
        lambda: f"{0.3 * size}*{shape()}*u_x",
    ]
    noise = [f"{clock}*{pick(*makers)()}" for _ in range(random.integers(1, 4))]
    if kind == "rough":
        noise.append(pick({"term": "0.5", "correlation": "white"}, f"3*cos({x['points'] // 2 - 1}*{wave})"))
    diffusivity = number(2, 10) if kind in ("stiff", "rough") else number(0.05, 0.3)
    drift = f"{diffusivity}*dx((1.5 + 0.5*sin({wave}))*u_x) + 0.3*{clock}*{shape()}*u_x + 0.2*{shape()}*u"
    drift += pick("", f" + {clock}*{shape()}*{envelope}")
    start = pick(shape(), shape(), f"heaviside(cos({wave}))")
    initial_noise = pick([], [], [f"0.3*{shape()}*{envelope}"])
    outputs = pick(10, 10, 1, 3, [number(0.01, 0.99) * end for _ in range(2)])
    config = problem(
        drift, noise, f"{start}*{envelope}", x, end, "stratonovich", initial_noise=initial_noise, outputs=outputs
    )
    config["method"] = {"tolerance": 10 ** -number(2, 8)}
    return config, restarts


def by_exponential(operators, duration, mean, covariance):
    """The later mean and covariance. The symmetric C and m m^T move side by side, so that a tiny C keeps its digits."""
    drift, identity = operators.drift_matrix.T, np.eye(len(mean))
    rows, columns = np.triu_indices(len(mean))
    upper, lower = rows * len(mean) + columns, columns * len(mean) + rows

    def folded(generator):
        return generator[upper][:, upper] + generator[upper][:, lower] * (rows != columns)

    by_drift = folded(np.kron(drift, identity) + np.kron(identity, drift))
    by_noise = folded(sum(np.kron(noise.T, noise.T) for noise in operators.noise_matrices))
    flow = expm(duration * np.block([[by_drift + by_noise, by_noise], [0 * by_noise, by_drift]]))
    later = np.empty_like(covariance)
    later[rows, columns] = later[columns, rows] = flow[: len(rows)] @ np.concatenate(
        [covariance[rows, columns], mean[rows] * mean[columns]]
    )
    return expm(duration * drift) @ mean, later


def reference(config, restarts, times):
    """Mean, second moment and variance at the `times`. Only the matrices of L and the M_k come from the program."""
    system = equation_of(config)
    size = system.size
    mean, covariance = system.initial_mean, system.initial_factor.T @ system.initial_factor

    def slope(time, flat):
        operators = system.at(time)
        drift, noises = operators.drift_matrix, operators.noise_matrices
        mean, covariance = flat[:size], flat[size:].reshape(size, size)
        noise = (noises.transpose(0, 2, 1) @ (covariance + np.outer(mean, mean)) @ noises).sum(axis=0)
        return np.concatenate([mean @ drift, (drift.T @ covariance + covariance @ drift + noise).ravel()])

    found = [(system.readout.solution(mean, 0.0), system.readout.variance(covariance))]
    for start, stop in pairwise(sorted({*times, *restarts})):
        steady = system.at(start + 0.3 * (stop - start)).drift_matrix.copy()
        operators = system.at(start + 0.71 * (stop - start))
        constant = not system.time_dependent or (
            np.array_equal(steady, operators.drift_matrix) and "heaviside(t" in str(config)
        )
        if constant:
            mean, covariance = by_exponential(operators, stop - start, mean, covariance)
        else:
            flat = np.concatenate([mean, covariance.ravel()])
            flat = solve_ivp(slope, (start, stop), flat, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
            mean, covariance = flat[:size], flat[size:].reshape(size, size)
        if stop in times:
            found.append((system.readout.solution(mean, stop), system.readout.variance(covariance)))
    means, variances = map(np.array, zip(*found, strict=True))
    return means, means**2 + variances, variances


_REFERENCES = {}  # which take far longer than the solves that they judge


def true_error(config, restarts, result):
    """The largest error of the result, in the measure of the tolerance."""
    if (key := repr((config | {"method": None}, list(result.time)))) not in _REFERENCES:
        _REFERENCES[key] = reference(config, restarts, list(result.time))
    return np.max(
        [
            error(found, wanted)
            for name, exact in zip(FIELDS, _REFERENCES[key], strict=True)
            for found, wanted in zip(getattr(result, name)[1:], exact[1:], strict=True)
        ]
    )
