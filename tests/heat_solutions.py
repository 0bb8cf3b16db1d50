"""Exact solutions of heat equations, found without the package: by images, and by the Laplace transform."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

_REACH = 12  # times the root of D t: an image from further away adds less than exp(-36)
_PANELS = 36  # each a quarter of the last, so that a singularity 1/sqrt(t) leaves 1e-11
_CONTOUR_NODES = 28  # the error is 3.89^-n, until round-off takes over


class Shape(NamedTuple):
    """A function of x of unit mass. `spread(x, s)` is what the heat equation on the line makes of it by D t = s."""

    text: str
    breaks: list[float]
    spread: Callable


def _kernel(x, s):
    return np.exp(-(x**2) / (4 * s)) / np.sqrt(4 * np.pi * s)


def box(center, half):
    def spread(x, s):
        distance = abs(x - center)
        return (erfc((distance - half) / np.sqrt(4 * s)) - erfc((distance + half) / np.sqrt(4 * s))) / (4 * half)

    return Shape(f"{0.5 / half}*heaviside({half} - abs(x - {center}))", [center - half, center + half], spread)


def step(place):
    """It ends with the unit interval."""
    return Shape(f"{1 / (1 - place)}*heaviside(x - {place})", [place], box((1 + place) / 2, (1 - place) / 2).spread)


def kink(center, half):
    def rounding(x, s):  # what diffusion adds to max(x, 0)
        return 2 * s * _kernel(x, s) - abs(x) / 2 * erfc(abs(x) / np.sqrt(4 * s))

    def spread(x, s):
        x = x - center
        return (
            np.maximum(0, half - abs(x)) + rounding(x + half, s) - 2 * rounding(x, s) + rounding(x - half, s)
        ) / half**2

    return Shape(f"{half**-2}*max(0, {half} - abs(x - {center}))", [center - half, center, center + half], spread)


def gaussian(center, width):
    text = f"{1 / (width * np.pi**0.5)}*exp(-((x - {center})/{width})^2)"
    return Shape(text, [center - 5 * width, center + 5 * width], lambda x, s: _kernel(x - center, s + width**2 / 4))


def point(center):
    return Shape(f"delta(x - {center})", [center] if center else [], lambda x, s: _kernel(x - center, s))


def by_images(shape, x, s, boundary, half_line=False):
    """The spread shape on [0, 1] or [0, inf) with that `boundary`, or without one on the line."""
    sign = {"dirichlet": -1, "neumann": 1}.get(boundary)
    count = 0 if half_line or not boundary else int(_REACH * np.sqrt(np.max(s))) + 1
    shifts = range(-count, count + 1)
    if not sign:
        return sum(shape.spread(x + shift, s) for shift in shifts)
    return sum(shape.spread(x + 2 * shift, s) + sign * shape.spread(2 * shift - x, s) for shift in shifts)


def integral(function, edges):
    """Gauss' rule between each two `edges`, for a function from (times, 1) to (times, places)."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    halves = np.diff(edges) / 2
    return sum(h * weights @ function(a + h * (1 + nodes[:, None])) for a, h in zip(edges[:-1], halves, strict=True))


def integral_from_zero(function, end):
    return integral(function, end * 4.0 ** np.arange(-_PANELS, 1))


def layered(x, t, edges, a, c, walls, slope=0, cosine=0, sine=0):
    """c u_t = (a u_x)_x with constants between the `edges`, from slope*x + cosine*cos(pi x) + sine*sin(pi x).

    Each of the two `walls` is (p, q, r), for p u + q u_x = r.
    """
    edges, a, c = (np.array(each, float) for each in (edges, a, c))
    count = len(a)

    def transform(s):
        rates = np.sqrt(s * c / a)

        def parts(layer, x):
            """Value and slope of the two decaying solutions and of the particular one."""
            rate, gain = rates[layer], 1 / (s + np.pi**2 * a[layer] / c[layer])
            left, right = np.exp(rate * (edges[layer] - x)), np.exp(rate * (x - edges[layer + 1]))
            cos, sin = np.cos(np.pi * x), np.sin(np.pi * x)
            values = [left, right, slope * x / s + gain * (cosine * cos + sine * sin)]
            return np.array(
                [values, [-rate * left, rate * right, slope / s + gain * np.pi * (sine * cos - cosine * sin)]]
            )

        system = np.zeros((2 * count, 2 * count + 1), complex)  # the last column is the known part
        for row, layer, (p, q, r) in zip((0, -1), (0, count - 1), walls, strict=True):
            system[row, [2 * layer, 2 * layer + 1, -1]] = [p, q] @ parts(layer, edges[row]) - [0, 0, r / s]
        for edge in range(1, count):
            for layer, sign in ((edge - 1, 1), (edge, -1)):
                value_and_flux = sign * parts(layer, edges[edge]) * [[1], [a[layer]]]
                system[2 * edge - 1 : 2 * edge + 1, [2 * layer, 2 * layer + 1, -1]] += value_and_flux
        amounts = np.linalg.solve(system[:, :-1], -system[:, -1]).reshape(count, 2)
        layer = np.searchsorted(edges[1:-1], x)
        left, right, particular = parts(layer, x)[0]
        return amounts[layer, 0] * left + amounts[layer, 1] * right + particular

    # The midpoint rule on the upper half of Talbot's contour, with Weideman's constants.
    angles = np.pi * np.arange(1, _CONTOUR_NODES, 2) / _CONTOUR_NODES
    cot = 1 / np.tan(0.6407 * angles)
    path = _CONTOUR_NODES * (0.5017 * angles * cot - 0.6122 + 0.2645j * angles)
    speed = 0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j
    return 2 / t * sum(np.exp(z) * dz * transform(z / t) for z, dz in zip(path, speed, strict=True)).imag
