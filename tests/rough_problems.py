"""Seeded problems with rough data and known answers.

Each is first made in units of its own, on [0, 1] where it has two ends; an offset or other units are put in afterwards.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from tests import heat_solutions as heat

_FINITE = ("periodic", "dirichlet", "neumann")
_PULSE_SHARES = 1e-6, 1e-2  # of the whole time


class Rough(NamedTuple):
    """`exact(result)` gives the "mean" and the "variance" at the final time, on the result's nodes."""

    kind: str
    config: dict
    exact: Callable


@dataclass
class _Model:
    """`mean` and `variance` take the nodes of each axis. An axis lists the `breaks` that a user might give."""

    domain: dict
    drift: str
    initial: str
    end: float
    mean: Callable
    homogeneous: bool = True  # no sources or wall values, so that the noise sigma*u only multiplies the solution
    noise: list = field(default_factory=list)
    variance: Callable | None = None


def _uniform(random, low, high):
    return float(f"{random.uniform(low, high):.4g}")


def _size(random, low, high):
    return float(f"{low * (high / low) ** random.random():.3g}")


def _pick(random, options):
    return options[random.integers(len(options))]


def _unit_interval(boundary, breaks=(), **more):
    return {"x": {"interval": [0, 1], "boundary": boundary, "breaks": list(breaks), **more}}


def _media(random, edges, a, c, walls=("driven", "dirichlet", "neumann")):
    def text(values):
        jumps = zip(edges, np.diff(values), strict=True)
        return f"({values[0]}" + "".join(f" + {jump}*heaviside(x - {edge})" for edge, jump in jumps) + ")"

    initial, boundary, conditions, start, more = {
        "driven": ("x", "dirichlet", [(1, 0, 0), (1, 0, 1)], {"slope": 1}, {"values": [0, 1]}),
        "dirichlet": ("sin(pi*x)", "dirichlet", [(1, 0, 0)] * 2, {"sine": 1}, {}),
        "neumann": ("cos(pi*x)", "neumann", [(0, 1, 0)] * 2, {"cosine": 1}, {}),
    }[_pick(random, walls)]
    end = _size(random, 0.05, 20) if more else _size(random, 0.02, 0.2) * min(c) / max(a[0], 1)
    mean = partial(heat.layered, t=end, edges=[0, *edges, 1], a=a, c=c, walls=conditions, **start)
    drift = f"dx({text(a)}*u_x)" + (f"/{text(c)}" if len(set(c)) > 1 else "")
    return _Model(_unit_interval(boundary, edges, **more), drift, initial, end, mean, homogeneous=not more)


def _thin_layer(random, **options):
    center, half = _uniform(random, 0.1, 0.9), _size(random, 2e-4, 2e-2)
    inside = _size(random, 1e-4, 0.1) if random.random() < 0.8 else _size(random, 10, 1e3)
    return _media(random, [center - half, center + half], [1, inside, 1], [1] * 3, **options)


def _layers(random, capacity=False):
    count = random.integers(2, 7)
    edges = (np.sort(random.choice(np.arange(13, 990, 7), count - 1, replace=False)) / 1000).tolist()
    a = [_size(random, 0.01, 1) for _ in range(count)]
    return _media(random, edges, a, [_size(random, 0.2, 5) if capacity else 1 for _ in a])


def _robin(random):
    left, right, outside = _size(random, 0.1, 1e3), _size(random, 0.1, 1e3), _pick(random, (0, 2))
    end, walls = _size(random, 0.02, 0.3), [(-left, 1, 0), (right, 1, right * outside)]
    mean = partial(heat.layered, t=end, edges=[0, 1], a=[1], c=[1], walls=walls, cosine=1)
    domain = _unit_interval([f"u_x = {left}*u", f"u_x + {right}*u = {right * outside}"])
    return _Model(domain, "u_xx", "cos(pi*x)", end, mean, homogeneous=not outside)


def _wall_layer(random, closed=False):
    """The flow crosses the domain twenty times, which leaves the steady state."""
    width, speed = _size(random, 3e-4, 0.05), _pick(random, (1, -1))
    wall, decay = max(speed, 0), np.exp(-1 / width)

    def layer(x):
        return np.exp(-abs(x - wall) / width) / (1 - decay)

    breaks = [wall - speed * min(15 * width, 0.5)]
    if closed:
        flux = f"{width}*u_x + {-speed}*u"
        return _Model(_unit_interval(f"{flux} = 0", breaks), f"dx({flux})", "1", 20, lambda x: layer(x) / width)
    domain, initial = _unit_interval("dirichlet", breaks, values=[1 - wall, wall]), "x" if wall else "1 - x"
    drift = f"{width}*u_xx + {-speed}*u_x"
    return _Model(domain, drift, initial, 20, lambda x: layer(x) - decay / (1 - decay), homogeneous=False)


def _narrow(random, shapes):
    """Its tails are below 1e-40 at the ends of the unit interval."""
    shape, center = _pick(random, shapes), _uniform(random, 0.2, 0.8)
    if shape in (heat.step, heat.point):
        return shape(center)
    return shape(center, _size(random, 5e-4, 0.02 if shape is heat.gaussian else 0.15))


def _diffusion(random):
    """A diffusivity, and a time by which features have widened but not gone."""
    diffusivity = _size(random, 0.01, 1)
    return diffusivity, float(f"{_size(random, 1e-3, 0.04) / diffusivity:.3g}")


def _start(random, shapes=(heat.step, heat.box, heat.kink, heat.gaussian)):
    shape, boundary, (d, end) = _narrow(random, shapes), _pick(random, _FINITE), _diffusion(random)
    mean = partial(heat.by_images, shape, s=d * end, boundary=boundary)
    return _Model(_unit_interval(boundary, shape.breaks), f"{d}*u_xx", shape.text, end, mean)


def _unbounded(random, half_line=False):
    width, make = _size(random, 0.02, 1), _pick(random, (heat.gaussian, heat.gaussian, heat.box, heat.kink, heat.point))
    center = round(width * _size(random, 6, 30) if half_line else _pick(random, (1, -1)) * _size(random, 1, 300), 3)
    shape, end = make(center) if make is heat.point else make(center, width), _size(random, 0.2, 20) * width**2
    boundary = _pick(random, _FINITE[1:]) if half_line else None
    axis = {"interval": [0, np.inf], "boundary": boundary} if half_line else {"interval": [-np.inf, np.inf]}
    mean = partial(heat.by_images, shape, s=end, boundary=boundary, half_line=half_line)
    return _Model({"x": axis}, "u_xx", shape.text, end, mean)


def _source(random, shapes=(heat.box, heat.gaussian), at_wall=False, noisy=False):
    shape, boundary = (heat.point(0), "neumann") if at_wall else (_narrow(random, shapes), _pick(random, _FINITE))
    d, end = _diffusion(random)

    def response(x, power):
        return heat.integral_from_zero(lambda age: heat.by_images(shape, x, d * age, boundary) ** power, end) / end

    def variance(x):  # at a point that is fed white noise, it diverges like a logarithm
        return np.where(at_wall & (x == 0), np.inf, response(x, 2))

    drift = f"{d}*u_xx + {1 / end}*{shape.text}"
    model = _Model(_unit_interval(boundary, shape.breaks), drift, "0", end, partial(response, power=1), False)
    return replace(model, noise=[f"{end**-0.5}*{shape.text}"], variance=variance) if noisy else model


def _brief_source(random):
    shape, boundary = _narrow(random, (heat.box, heat.gaussian)), _pick(random, _FINITE)
    d, end = _diffusion(random)
    middle, half = _uniform(random, 0.1 * end, 0.8 * end), _size(random, *_PULSE_SHARES) * end
    sharp = random.random() < 0.5
    pulse = re.sub(r"\bx\b", "t", (heat.box if sharp else heat.gaussian)(middle, half).text)

    def mean(x):
        def response(v):
            weight = 0.5 if sharp else np.exp(-(v**2)) / np.sqrt(np.pi)
            return weight * heat.by_images(shape, x, d * (end - middle - half * v), boundary)

        return heat.integral(response, np.array([-1, 1]) if sharp else np.linspace(-6, 6, 5))

    return _Model(_unit_interval(boundary, shape.breaks), f"{d}*u_xx + {pulse}*{shape.text}", "0", end, mean, False)


def _smooth(random, boundaries=_FINITE):
    boundary, (d, end) = _pick(random, boundaries), _diffusion(random)
    name, k = "sin" if boundary == "dirichlet" else "cos", 2 if boundary == "periodic" else _pick(random, (1, 2, 3))

    def mean(x):
        return getattr(np, name)(k * np.pi * x) * np.exp(-d * end * (k * np.pi) ** 2)

    return _Model(_unit_interval(boundary), f"{d}*u_xx", f"{name}({k}*pi*x)", end, mean)


def _short_correlation(random):
    model, length = _smooth(random, ["periodic"]), _size(random, 0.03, 0.5)
    k = np.arange(1, 20 / length + 20)
    rates = 2 * _diffusivity(model) * (2 * np.pi * k) ** 2
    total = model.end * ive(0, length**-2) - 2 * ive(k, length**-2) @ (np.expm1(-rates * model.end) / rates)
    noise = [{"term": "1", "correlation": f"exp((cos(2*pi*(x - x2)) - 1)/{length}^2)"}]
    return replace(model, noise=noise, variance=lambda x: np.full(len(x), total))


def _diffusivity(model):
    return float(model.drift.partition("*")[0])


def _plane(random):
    """A product of two solutions. The second's diffusivity is changed so that both end together."""
    along = _thin_layer(random, walls=_FINITE[1:]) if random.random() < 0.4 else _start(random)
    across = _smooth(random) if random.random() < 0.6 else _start(random, (heat.step, heat.box))
    return _Model(
        along.domain | {"y": across.domain["x"]},
        f"{along.drift} + {_diffusivity(across) * across.end / along.end}*u_yy",
        along.initial + "*" + re.sub(r"\bx\b", "y", across.initial),
        along.end,
        lambda x, y: np.outer(along.mean(x), across.mean(y)),
    )


def _offset(random):
    model = _pick(random, (_wall_layer, _thin_layer, _start, _source))(random)
    offset, axis = _pick(random, (300, 1e5)), model.domain["x"]
    if axis["boundary"] == "dirichlet":
        axis["values"] = [offset + value for value in axis.get("values", (0, 0))]
    homogeneous = model.homogeneous and "values" not in axis
    initial = f"{offset} + {model.initial}"
    return replace(model, initial=initial, mean=lambda x: offset + model.mean(x), homogeneous=homogeneous)


def _units(random):
    makers = _thin_layer, _layers, _wall_layer, _start, _source, _brief_source, _robin, _smooth, _unbounded
    model = _pick(random, makers)(random)
    length, duration, size = (_size(random, 1 / limit, limit) for limit in (1e6, 1e9, 1e12))
    names = {"x": f"(x/{length})", "t": f"(t/{duration})", "u": f"(u/{size})", "dx": f"{length}*dx"}
    names |= {"u_x": f"({length / size}*u_x)", "u_xx": f"({length**2 / size}*u_xx)"}

    def converted(match):
        return names.get(match[0], match[0]) if match[1] is None else f"{length}*delta(x - {float(match[1]) * length})"

    text = partial(re.sub, r"delta\(x - (.*?)\)|\w+", converted)
    axis = model.domain["x"]
    for key, unit in {"interval": length, "breaks": length, "values": size}.items():
        if key in axis:
            axis[key] = [unit * each for each in axis[key]]
    if isinstance(axis.get("boundary"), list):
        axis["boundary"] = [text(wall) for wall in axis["boundary"]]
    drift, initial = f"{size / duration}*({text(model.drift)})", f"{size}*({text(model.initial)})"
    return replace(
        model, drift=drift, initial=initial, end=model.end * duration, mean=lambda x: size * model.mean(x / length)
    )


KINDS = {
    "thin_layer": _thin_layer,
    "layers": _layers,
    "heat_capacity": partial(_layers, capacity=True),
    "wall_layer": _wall_layer,
    "step_start": partial(_start, shapes=(heat.step, heat.box)),
    "narrow_start": partial(_start, shapes=(heat.kink, heat.gaussian)),
    "delta_start": partial(_start, shapes=(heat.point,)),
    "far_out": _unbounded,
    "half_line": partial(_unbounded, half_line=True),
    "narrow_source": _source,
    "delta_source": lambda random: _source(random, (heat.point,), at_wall=random.random() < 0.3),
    "narrow_noise": lambda random: _source(random, at_wall=random.random() < 0.25, noisy=True),
    "brief_source": _brief_source,
    "offset": _offset,
    "units": _units,
    "short_correlation": _short_correlation,
    "robin": _robin,
    "zero_flux": partial(_wall_layer, closed=True),
    "plane": _plane,
    "smooth": _smooth,
}


def rough_problem(seed):
    """The kinds take turns. Every second round of them gives `points`."""
    random, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    model, with_points = KINDS[kind](random), seed // len(KINDS) % 2
    growth = 0  # sigma^2 T
    if model.homogeneous and not model.noise and random.random() < 0.5:
        growth = _size(random, 0.01, 1)
        model.noise = [f"{(growth / model.end) ** 0.5}*u"]
    for axis in model.domain.values():
        breaks = axis.pop("breaks", [])
        if with_points:
            axis["points"] = round(_size(random, 24 if kind == "smooth" else 8, 48 if kind == "plane" else 200))
            if breaks and axis["boundary"] != "periodic" and random.random() < 0.4:
                axis |= {"breaks": breaks, "points": max(axis["points"], 4 * len(breaks) + 4)}
    # On a given grid the steps must not be what limits the accuracy, even beside an offset.
    tolerance = (1e-9 if kind == "offset" else 1e-6) if with_points else 10.0 ** -int(random.integers(3, 8))
    config = {
        "domain": model.domain,
        "equation": {"calculus": "ito", "drift": model.drift, "noise": model.noise, "initial": model.initial},
        "time": {"end": model.end, "outputs": 1},
        "method": {"tolerance": tolerance},
        "output": {"covariance": "none"},
    }

    def exact(result):
        nodes = [getattr(result, name) for name in model.domain]
        mean = model.mean(*nodes)
        return {"mean": mean, "variance": model.variance(*nodes) if model.variance else mean**2 * np.expm1(growth)}

    return Rough("wall_noise" if "delta" in str(model.noise) else kind, config, exact)
