"""Seeded problems that combine features, each of which can be typed in forms that must give the same answers.

A problem is a list of terms in the variables X and T, so that a form can change its units, place, calculus or fields.
The problems are mean on purpose: an observable needs a finer grid than the fields, the least stable mode lies where no
datum is, or the rates are far apart.

To try more of them than the tests do: python -m tests.equivalent_forms FIRST COUNT
"""

import random
import re
import sys
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

import spdempi
from spdempi.errors import NumericalError

TOLERANCE = 1e-6
AXES = ("periodic", "walls", "line")
QUESTIONS = ("in time", "steady", "growth", "changing", "path")
TRAPS = ("fine observable", "far mode", "rates far apart", "conserved", "none")


class Term(NamedTuple):
    """In the equation of the field `target`: the `coefficient` times the derivative of that `order` of the `field`.

    Without a field it is a source. With `divergence`, the whole product is differentiated once more.
    """

    target: int
    coefficient: str
    field: int | None = None
    order: int = 0
    divergence: bool = False


@dataclass
class Problem:
    """In Itô's calculus. An observable is (weight, field, order, kind), where the kind says how it is reduced."""

    axis: str
    question: str
    trap: str
    fields: int
    length: float
    wall: str = "dirichlet"
    drift: list = field(default_factory=list)
    noises: list = field(default_factory=list)
    start: list = field(default_factory=list)
    random_start: str = ""
    white_noise: str = ""
    observables: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Form:
    """How a problem is typed. x = x_unit X + shift, t = t_unit T, and each field is multiplied by its unit."""

    x_unit: float = 1.0
    t_unit: float = 1.0
    field_units: tuple = (1.0, 1.0)
    shift: float = 0.0
    phase: complex = 1
    as_system: bool = False
    stratonovich: bool = False
    method: dict = field(default_factory=dict)
    points: int = 0
    other_data: bool = False

    @property
    def only_rescales(self):
        return replace(self, x_unit=1.0, t_unit=1.0, field_units=(1.0, 1.0), shift=0.0) == Form()


FORMS = {
    "complex": Form(phase=0.6 + 0.8j),
    "system": Form(as_system=True),
    "stratonovich": Form(stratonovich=True),
    "dense": Form(method={"storage": "dense"}),
    "lowrank": Form(method={"storage": "lowrank"}),
    "blocks": Form(method={"storage": "blocks"}),
    "spread": Form(method={"recursion": "distributed"}),
    "small units": Form(x_unit=1e-6, t_unit=1e-7, field_units=(1e-9, 1e3)),
    "large units": Form(x_unit=3e4, t_unit=3e7, field_units=(1e8, 1e-4)),
    "shifted": Form(shift=37.0),
    "given grid": Form(points=96),
    "other data": Form(other_data=True),
}


def drawn(seed):
    """The seeds go through every combination of axis, question and trap before one comes again."""
    draw = random.Random(seed)
    axis, question = AXES[seed % len(AXES)], QUESTIONS[seed % len(QUESTIONS)]
    trap = TRAPS[(seed // len(QUESTIONS) + seed) % len(TRAPS)]
    turing = trap == "far mode" and axis != "line"
    fields = 2 if turing or (trap != "conserved" and question != "path" and draw.random() < 0.4) else 1
    problem = Problem(axis, question, trap, fields, draw.choice([2.0, 3.0]), draw.choice(["dirichlet", "neumann"]))

    def number(low, high):
        return round(draw.uniform(low, high), 2)

    def wave(harmonic=1):
        if axis == "line":
            return f"cos({harmonic * number(0.6, 1.1)}*X + {number(0, 3)})"
        if axis == "walls":  # even about each wall, so that a product keeps the wall's condition
            return f"cos({harmonic}*pi*X/{problem.length})"
        return f"cos({2 * harmonic}*pi*X/{problem.length} + {number(0, 3)})"

    def shape():
        if axis == "line":
            return f"{number(0.5, 1)}*exp(-(X - {number(0, 0.5)})^2)"
        vanishing = f"*sin(pi*X/{problem.length})" if (axis, problem.wall) == ("walls", "dirichlet") else ""
        return f"({number(0.5, 1)} + {number(0.3, 0.6)}*{wave()}){vanishing}"

    homogeneous = axis == "periodic" and draw.random() < 0.5

    def varying(size):
        in_space = "" if homogeneous else f"*(1 + {number(0.1, 0.4)}*{wave()})"
        in_time = f"*(1 + 0.3*sin({number(1, 4)}*T))" if question == "changing" else ""
        return f"{size}{in_space}{in_time}"

    if trap == "conserved":  # a Fokker-Planck equation, whose noise moves the density and keeps its integral
        problem.wall = "neumann"
        pull = {"line": "X + 0.3*sin(X)", "walls": f"sin(pi*X/{problem.length})"}.get(axis, f"0.5*{wave()}")
        problem.drift = [Term(0, str(number(0.4, 0.7)), 0, 1, True), Term(0, pull, 0, 0, True)]
        push = f"0.3*sin(pi*X/{problem.length})" if axis == "walls" else "0.3"
        problem.noises = [[Term(0, push, 0, 0, True)]]
    elif turing:  # the data hold the first harmonic, and about the 25th grows or decays the least
        diffusivity, activation = round((problem.length / 280) ** 2, 8), draw.choice([0.6, 1.2])
        problem.drift = [Term(0, str(diffusivity), 0, 2), Term(0, str(activation), 0), Term(0, "1", 1)]
        problem.drift += [Term(1, str(8 * diffusivity), 1, 2), Term(1, "-2.2", 0), Term(1, "-1.5", 1)]
        problem.noises = [[Term(0, "0.1", 0)], [Term(0, shape())]]
    else:
        for target in range(fields):
            decay = 3e3 if trap == "rates far apart" and target == fields - 1 else number(0.8, 1.4)
            problem.drift += [
                Term(target, varying(number(0.2, 0.4)), target, 1, True),
                Term(target, f"-{decay}", target),
            ]
            problem.drift += [Term(target, varying(number(0.1, 0.4)), 1 - target)] if fields == 2 else []
            if axis == "line" and trap == "far mode":  # a second well, with a slower decay or a growth
                depth = decay + draw.choice([0.2, 2.0])
                problem.drift.append(Term(target, f"{depth} - min(0.3*X^2 + {depth}, 0.3*(X - 14)^2)", target))
            elif axis == "line":
                problem.drift.append(Term(target, "-0.3*X^2", target))
            elif axis == "periodic":
                problem.drift.append(Term(target, varying(number(-1, 1)), target, 1))
        problem.drift.append(Term(0, shape()))
        problem.noises = [[Term(target, varying(number(0.2, 0.4)), target) for target in range(fields)]]
        problem.noises.append([Term(0, shape())])
    problem.start = [shape() for _ in range(fields)]
    problem.random_start = shape() if question != "path" and draw.random() < 0.3 else ""
    problem.observables = {"probe": ("1", fields - 1, 0, "point"), "gradient": ("1", 0, 1, "square")}
    problem.observables["weighted"] = (wave(), 0, 0, "integral")
    if trap == "fine observable" and axis == "periodic":  # its harmonics fall slowly, and a derivative lifts them
        problem.drift.append(Term(0, f"0.1/(1.3 + {wave()})"))
    if trap == "fine observable":  # a higher derivative would be mostly round-off
        problem.observables["bending"] = ("1", 0, 2, "point")
    if (trap, axis, question) == ("fine observable", "walls", "steady"):  # only this answer asks for short waves
        problem.white_noise, problem.observables = "1", {"ripple": ("cos(14*X)", 0, 0, "integral")}
    return problem


def suits(problem, form):
    """Whether the problem can be typed in that form."""
    storage = form.method.get("storage")
    if (problem.question == "path" and form.method) or (problem.white_noise and storage == "lowrank"):
        return False
    if storage == "blocks":
        operators = [term for terms in (problem.drift, *problem.noises) for term in terms if term.field is not None]
        return problem.axis == "periodic" and not any({"X", "T"} & set(term.coefficient) for term in operators)
    if form.as_system:
        return problem.fields == 1
    if form.points:
        return problem.axis != "line" and not problem.white_noise
    return problem.question == "growth" or not form.other_data


def typed(problem, form):
    """The configuration. Its observables are scaled back, so that they have the same values in every form."""
    names, units = "uv"[: problem.fields], form.field_units
    x_unit, t_unit = form.x_unit, form.t_unit
    phase = "" if form.phase == 1 else f"({form.phase.real} + {form.phase.imag}*i)*"

    def text(expression):
        return re.sub(r"\bT\b", f"(t/{t_unit})", re.sub(r"\bX\b", f"((x - {form.shift})/{x_unit})", expression))

    def written(term, rate, operands):
        if term.field is None:
            return f"{rate * units[term.target]}*{phase}({text(term.coefficient)})"
        derivative = "dx(" * term.order + operands[term.field] + ")" * term.order
        product = f"({text(term.coefficient)})*{derivative}"
        scale = rate * x_unit ** (term.order + term.divergence) * units[term.target] / units[term.field]
        return f"{scale}*dx({product})" if term.divergence else f"{scale}*{product}"

    def sums(terms, rate, operands=names):
        return [
            " + ".join(written(term, rate, operands) for term in terms if term.target == target) or "0"
            for target in range(problem.fields)
        ]

    def table(entries):
        return dict(zip(names, entries, strict=True)) if form.as_system or problem.fields > 1 else entries[0]

    drift, noises = sums(problem.drift, 1 / t_unit), [sums(terms, t_unit**-0.5) for terms in problem.noises]
    for terms, once in zip(problem.noises, noises, strict=True) if form.stratonovich else ():
        twice = sums([term for term in terms if term.field is not None], t_unit**-0.5, [f"({each})" for each in once])
        drift = [f"{own} - ({correction})/2" for own, correction in zip(drift, twice, strict=True)]
    far = "exp(-(X - 13)^2)" if problem.axis == "line" else f"sin(20*pi*X/{problem.length})^2"
    starts = [far] * problem.fields if form.other_data else problem.start
    equation = {
        "calculus": "stratonovich" if form.stratonovich else "ito",
        "drift": table(drift),
        "noise": [table(entries) for entries in noises],
        "initial": table(sums([Term(target, start) for target, start in enumerate(starts)], 1)),
        "initial_noise": [table(sums([Term(0, problem.random_start)], 1))] if problem.random_start else [],
    }
    if problem.white_noise:
        term = table(sums([Term(0, problem.white_noise)], (x_unit / t_unit) ** 0.5))
        equation["noise"].append({"term": term, "correlation": "white"})

    observables = {}
    for name, (weight, index, order, kind) in problem.observables.items():
        value = f"{x_unit**order / units[index]}*" + "dx(" * order + names[index] + ")" * order
        observables[name] = {
            "point": f"at({value}, x = {0.6 * x_unit + form.shift})",
            "integral": f"integral(({text(weight)})*{value})/{x_unit}",
            "square": f"integral({f'abs({value})' if phase else f'({value})'}^2)/{x_unit}",
        }[kind]

    x = {"interval": [form.shift, form.shift + x_unit * problem.length]}
    x |= {"line": {"interval": [-np.inf, np.inf]}, "walls": {"boundary": problem.wall}}.get(problem.axis, {})
    x |= {"points": form.points} if form.points else {}
    config = {"domain": {"x": x}, "equation": equation, "observables": observables, "method": dict(form.method)}
    return config | _question(problem, t_unit)


def _question(problem, t_unit):
    output = {"lags": [0.2 * t_unit, 0.7 * t_unit], "power_spectrum": problem.axis == "periodic"}
    if problem.question == "steady":
        return {"time": {"end": np.inf}, "output": output | {"frequencies": [0.4 / t_unit, 3 / t_unit]}}
    times = {"end": 0.5 * t_unit, "outputs": 2}
    if problem.question == "path":
        walk = np.random.default_rng(0).standard_normal((51, len(problem.noises))).cumsum(axis=0) / 10
        return {
            "time": times,
            "path": {"record": np.column_stack([np.linspace(0, 0.5, 51) * t_unit, walk * t_unit**0.5])},
        }
    return {"time": times, "output": {"growth_rate": True} if problem.question == "growth" else output}


class Answers(NamedTuple):
    """What one form gives, in the problem's own units. The `warnings` have no numbers. A refusal is one of them."""

    values: dict
    estimate: float
    warnings: list
    points: int


def answers(problem, form):
    def wording(message):
        return re.sub(r"-?\d+([.,]\d+)*(e[-+]?\d+)?", "#", message)

    try:
        result = spdempi.solve(typed(problem, form))
    except NumericalError as refusal:
        rate = re.search(r"growth rate (\S+)\. ", str(refusal))
        values = {"growth_rate": np.array(float(rate[1]) * form.t_unit)} if rate else {}
        return Answers(values, 1e-3, [wording(str(refusal))], 0)
    values, units = {}, np.array(form.field_units[: problem.fields])
    if problem.question == "growth":
        values["rates"] = np.array([result.growth_rate, result.mean_growth_rate]) * form.t_unit
    for name, (*_, kind) in {} if form.other_data else problem.observables.items():
        phase = 1 if kind == "square" else form.phase
        factors = {"": phase, "_mean": phase, "_variance": 1, "_autocovariance": 1, "_spectrum": form.t_unit}
        for suffix, factor in factors.items():
            if hasattr(result, name + suffix):
                found = getattr(result, name + suffix) / factor
                values[name + suffix] = found if suffix in ("_autocovariance", "_spectrum") else found[1:]
    if problem.question != "path" and not (form.other_data or problem.white_noise):  # no grid gives its energy
        energies = result.energy.reshape(len(result.time), -1)[1:] / units**2 / form.x_unit
        values |= {f"energy of field {index}": energy for index, energy in enumerate(energies.T)}
        if problem.fields == 1:
            values["mode_variance"] = result.mode_variance[:2] / units[0] ** 2 / form.x_unit
        if hasattr(result, "power_spectrum"):
            powers = result.power_spectrum[-1].reshape(problem.fields, -1)[:, len(result.kx) // 2 :][:, :3]
            values |= {f"power of field {index}": power / units[index] ** 2 for index, power in enumerate(powers)}
    return Answers(values, result.error_estimate, sorted(map(wording, result.warnings)), len(result.x))


def disagreements(base, other, form):
    """In words, how the `other` form's answers, estimate, warnings or grid differ from those of the `base`."""
    faults = []
    if other.warnings != base.warnings:
        faults.append(f"the warnings are {other.warnings}, not {base.warnings}")
    if base.points and not other.warnings and not other.estimate <= TOLERANCE:
        faults.append(f"the estimate is {other.estimate:.1e}")
    if form.only_rescales and other.points != base.points:
        faults.append(f"the grid has {other.points} points, not {base.points}")
    allowed = 2 * max(TOLERANCE, base.estimate + other.estimate)
    for name, values in other.values.items():
        if name in base.values:
            difference = np.abs(values - base.values[name]).max() / (np.abs(base.values[name]).max() or 1)
            if not difference <= allowed:
                faults.append(f"{name} differs by {difference:.1e}")
    if other.values.keys() != base.values.keys() and not form.other_data:
        faults.append(f"only one form has {sorted(other.values.keys() ^ base.values.keys())}")
    return faults


def _main(first, count, *names):
    for seed in range(int(first), int(first) + int(count)):
        problem, began = drawn(seed), time.perf_counter()
        base = answers(problem, Form())
        print(f"{seed}: {problem.axis}, {problem.question}, {problem.trap}, {problem.fields} field(s),", end=" ")
        print(f"{base.points} points, {time.perf_counter() - began:.1f} s {base.warnings or ''}", flush=True)
        for name in [name for name in names or FORMS if suits(problem, FORMS[name])]:
            began = time.perf_counter()
            faults = disagreements(base, answers(problem, FORMS[name]), FORMS[name])
            print(f"    {name}, {time.perf_counter() - began:.1f} s: {'; '.join(faults) or 'agrees'}", flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
