"""The paper's two algorithms for its three examples in plain NumPy: batched products and a loop over the stages.

It shares no code with spdempi, and so serves the tests as an independent reference too.
"""

import math
from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from benchmarks.paper_tables import Setting

SUBSTEPS = 10


def operators(example: int, points: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The Stratonovich drift, the noises, the start and the final time, by Fourier collocation."""
    points = points or (30 if example == 2 else 20)
    x, k = 2 * np.pi * np.arange(points) / points, np.fft.fftfreq(points, 1 / points)[:, None]
    first, second = (
        np.fft.ifft(symbol * np.fft.fft(np.eye(points), axis=0), axis=0).real for symbol in (1j * k, -k * k)
    )
    noises = {
        1: [0.5 * first],
        2: [0.5 * np.cos(x)[:, None] * first, 0.2 * np.eye(points)],
        3: [0.5 * first, 0.2 * np.diag(np.cos(x))],
    }[example]
    return 0.02 * second + 0.1 * np.sin(x)[:, None] * first, np.array(noises), np.cos(x), 5.0 if example == 1 else 1.0


def time_modes(modes: int, step: float) -> np.ndarray:
    """m_l at the middle of each substep."""
    values = np.sqrt(2 / step) * np.cos(np.pi * np.outer(np.arange(SUBSTEPS) + 0.5, np.arange(modes)) / SUBSTEPS)
    values[:, 0] = 1 / np.sqrt(step)
    return values


def chaos(drift: np.ndarray, noises: np.ndarray, order: int, modes: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    identity, dt = np.eye(len(drift)), step / SUBSTEPS
    ito = drift + 0.5 * (noises @ noises).sum(axis=0)
    inverse, forward = np.linalg.inv(identity - dt / 2 * ito), identity + dt / 2 * ito
    levels = [list(combinations_with_replacement(range(len(noises) * modes), size)) for size in range(order + 1)]
    links = []
    for below, level in zip(levels, levels[1:], strict=False):  # noqa: RUF007
        position = {alpha: index for index, alpha in enumerate(below)}
        parents = np.array([[position[alpha[:p] + alpha[p + 1 :]] for p in range(len(alpha))] for alpha in level])
        links.append((parents, *np.divmod(np.array(level), modes)))
    phi = [identity[None], *(np.zeros((len(level), *identity.shape)) for level in levels[1:])]
    for values in time_modes(modes, step):
        new = [inverse @ (forward @ phi[0])]
        for size, (parents, noise, mode) in enumerate(links, start=1):
            pushed = noises[:, None] @ ((phi[size - 1] + new[-1]) / 2)
            forcing = (values[mode][..., None, None] * pushed[noise, parents]).sum(axis=1)
            new.append(inverse @ (forward @ phi[size] + dt * forcing))
        phi = new
    weights = [1 / math.prod(map(math.factorial, Counter(alpha).values())) for level in levels for alpha in level]
    return np.concatenate(phi), np.array(weights)


def smolyak(level: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The combination formula, term by term."""
    merged: Counter[tuple[float, ...]] = Counter()
    for sizes in product(range(1, level + 1), repeat=dimensions):
        if 0 <= (excess := sum(sizes) - level) < dimensions:
            factor = (-1) ** (dimensions - 1 - excess) * math.comb(dimensions - 1, excess)
            for picks in product(*(zip(*hermegauss(size), strict=True) for size in sizes)):
                weight = math.prod(weight / np.sqrt(2 * np.pi) for _, weight in picks)
                merged[tuple(node if abs(node) > 1e-12 else 0.0 for node, _ in picks)] += factor * weight
    return np.array(list(merged)), np.array(list(merged.values()))


def collocation(
    drift: np.ndarray, noises: np.ndarray, level: int, modes: int, step: float
) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = smolyak(level, len(noises) * modes)
    identity = solutions = np.eye(len(drift))
    for values in time_modes(modes, step):
        half = step / SUBSTEPS / 2 * (drift + np.tensordot(nodes.reshape(len(nodes), -1, modes) @ values, noises, 1))
        solutions = np.linalg.solve(identity - half, (identity + half) @ solutions)
    return solutions, weights


def second_moment(setting: Setting) -> np.ndarray:
    drift, noises, start, end = operators(setting.example)
    method = chaos if setting.method == "wce" else collocation
    terms, weights = method(drift, noises, setting.order_or_level, setting.modes, setting.step)
    weighted, transposed = weights[:, None, None] * terms, terms.transpose(0, 2, 1).copy()
    moment = np.outer(start, start)
    for _ in range(round(end / setting.step)):
        moment = (weighted @ moment @ transposed).sum(axis=0)
    return moment.diagonal()
