"""The equation as text, in either calculus, with parameters written out and like terms collected."""

import re
from typing import TYPE_CHECKING

from spdempi.errors import InputError
from spdempi.problem.delta import AXES
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Equation, Noise
from spdempi.problem.forms import Form, Term, expanded, total
from spdempi.problem.given import given_node
from spdempi.problem.tree import MINUS_ONE, NOISE_FIELD, ONE, Node, call, multiply, number, symbol

if TYPE_CHECKING:
    from spdempi.problem.matrices import Matrices

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_LISTED_NOISES = 4  # more would not fit on a line
_EIGENFUNCTION = given_node("phi_k", [], AXES)


def text(node: Node, context: int = _SUM) -> str:
    """`node` as an expression, in brackets if it binds less tightly than its `context` needs."""
    if node.op == "number" and isinstance(node.value, complex):
        real, imaginary = number(node.value.real), multiply(number(node.value.imag), symbol("i"))
        if not (node.value.real and node.value.imag):
            return text(imaginary if node.value.imag else real, context)
        written = f"{text(real)} + {text(imaginary)}".replace("+ -", "- ")
        return written if context == _SUM else f"({written})"
    if node.op in ("kernel", "at"):
        inner, second = text(node.args[0]), text(node.args[1])
        return f"kernel({second}, {inner})" if node.op == "kernel" else f"at({inner}, {second} = {text(node.args[2])})"
    if node.op == "number":
        written, binding = f"{node.value:.12g}", _ATOM if node.value >= 0 else _PRODUCT
    elif node.op in ("symbol", "given"):
        written, binding = node.value if node.op == "symbol" else node.value.key.rpartition(".")[2], _ATOM
    elif node.op == "+":
        written, binding = " + ".join(map(text, _constant_placed(node.args))).replace("+ -", "- "), _SUM
    elif node.op == "*":
        written, binding = "*".join(text(arg, _PRODUCT) for arg in node.args), _PRODUCT
        written = "-" + written[3:] if written.startswith("-1*") else written
    elif node.op == "/":
        written, binding = f"{text(node.args[0], _PRODUCT)}/{text(node.args[1], _POWER)}", _PRODUCT
    elif node.op == "^":
        written, binding = "^".join(text(arg, _ATOM) for arg in node.args), _POWER
    else:
        written, binding = f"{node.op}({', '.join(map(text, node.args))})", _ATOM
    return written if binding >= context else f"({written})"


def _constant_placed(terms: tuple[Node, ...]) -> tuple[Node, ...]:
    """A sum holds its constant first, but x - 5 reads better than -5 + x."""
    return (*terms[1:], terms[0]) if terms[0].op == "number" and terms[0].value.real < 0 else terms


def form_text(form: Form) -> str:
    """The form as a sum of a*u_xx, b*u_x and so on, or in divergence form if a coefficient jumps. Terms with a
    conjugate or a nonlocal operation follow as they were written.
    """
    local = tuple(term for term in form.terms if not term.operations)
    try:
        parts = [multiply(each, symbol(name)) for name, each in expanded(Form(local)).items() if not each.equals(0)]
    except InputError:
        parts = [*map(_as_written, local)]
    parts += [_as_written(term) for term in form.terms if term.operations]
    return " + ".join(text(part) for part in (*parts, form.source) if not part.equals(0)).replace("+ -", "- ") or "0"


def _as_written(term: Term) -> Node:
    node = multiply(term.coefficients[-1], symbol(term.field))
    for factor, step in zip(term.coefficients[-2::-1], term.steps[::-1], strict=True):
        operated = call(f"d{step}", node) if isinstance(step, str) else call(step.op, node, *step.args[1:])
        node = multiply(factor, operated)
    return node


def _applied_twice(form: Form) -> Form:
    """M(Mu + g), for the noise Mu + g."""
    results = []
    for term in form.terms:
        result = form.scaled(term.coefficients[-1])
        for axis in term.axes:
            result = result.differentiated(axis).scaled(term.coefficients[0])
        results.append(result)
    return total(results)


def ito_drift(equation: Equation) -> Form:
    """The drift with the corrections of all single noises. Those of families and fields are left out."""
    singles = [n.form for n in equation.noises if equation.stratonovich and not n.indices and n.correlation is None]
    return total([equation.drift, *(_applied_twice(form).scaled(number(0.5)) for form in singles)])


def _summation(noise: Noise) -> str:
    ranges = (
        f"{name} = {values[0]:g}..{values[-1]:g}" if isinstance(values, range) else f"{name} in {list(values)}"
        for name, values in noise.indices.items()
    )
    return f"sum[{', '.join(ranges)}] " if noise.indices else ""


def _driver(noise: Noise, position: int) -> str:
    if not noise.is_field:
        return f"dw{position}{list(noise.indices) or ''}".replace("'", "")
    return f"dW{position}" + ("[white]" if noise.correlation is None else f"[correlation {text(noise.correlation)}]")


def system_lines(equation: Equation) -> list[str]:
    """One for each field, in the equation's own calculus, and then one for each noise field."""
    lines, circle, noises = [], "o " * equation.stratonovich, list(enumerate(equation.noises, start=1))
    fields = {position: noise for position, noise in noises if noise.is_field}
    for index, name in enumerate(equation.fields):
        mass = form_text(equation.masses[index]) if equation.masses else name
        parts = [f"{_bracketed(form_text(equation.drifts[index]))} dt"]
        for position, noise in noises:
            term, driver = (
                form_text(noise.forms[index]),
                f"dW{position}" if position in fields else _driver(noise, position),
            )
            if NOISE_FIELD in noise.forms[index].free:
                parts.append(_bracketed(re.sub(r"\bW\b", driver, term)))
            elif term != "0":
                parts.append(driver if term == "1" else f"{_summation(noise)}{_bracketed(term)} {circle}{driver}")
        lines.append(f"d{name if mass == name else f'({mass})'} = {' + '.join(parts)}")
    return lines + [f"dW{position} {_kind_of_field(noise)}" for position, noise in fields.items()]


def _kind_of_field(noise: Noise) -> str:
    return "is white in space" if noise.correlation is None else f"has the correlation {text(noise.correlation)}"


def start_text(equation: Equation) -> str:
    """Each field at the first time, and then what each random field in it is."""
    starts, parts = list(enumerate(equation.random_starts, start=1)), []
    for index, name in enumerate(equation.fields):
        summands = [f"{name} = {text(equation.starts[index])}"]
        for position, start in starts:
            node, normal = start.forms[index].source, f"xi{position}{list(start.indices) or ''}".replace("'", "")
            if NOISE_FIELD in node.free:
                summands.append(_bracketed(re.sub(r"\bW\b", normal, text(node))))
            elif not node.equals(0):
                summands.append(f"{_summation(start)}({text(node)}) {normal}")
        parts.append(" + ".join(summands))
    return ", ".join(parts + [f"xi{position} {_kind_of_field(start)}" for position, start in starts if start.is_field])


def _bracketed(written: str) -> str:
    return written if re.fullmatch(r"[\w.]+", written) else f"({written})"


def _condition_text(form: Form) -> str:
    return (
        f"{form_text(Form(form.terms))} = {text(multiply(MINUS_ONE, form.source)) if not form.source.equals(0) else 0}"
    )


def equation_text(equation: Equation, stratonovich: bool) -> str:
    """A plain equation in the calculus asked for; the Itô drift is the Stratonovich drift plus ½ Σ M_k(M_k u)."""
    half = 0.0 if stratonovich == equation.stratonovich else -0.5 if stratonovich else 0.5
    plain, corrections, differentials = [equation.drift], "", ""
    for position, noise in enumerate(equation.noises, start=1):
        is_field, driver = noise.is_field, _driver(noise, position)
        differentials += f" + {_summation(noise)}({form_text(noise.form)}) {'o ' * stratonovich}{driver}"
        if not half or not noise.form.terms:
            continue
        if noise.white:
            return "none: the correction for white noise is infinite"
        try:
            correction = _applied_twice(noise.form.scaled(_EIGENFUNCTION if is_field else ONE)).scaled(number(half))
        except InputError:
            corrections += f" {half:+g}*M{position}(M{position} u)"
            continue
        if is_field or noise.indices:
            corrections += (
                f" + {_summation(noise) or f'sum[eigenfunctions phi_k of W{position}] '}({form_text(correction)})"
            )
        else:
            plain.append(correction)
    return f"du = ({form_text(total(plain))}{corrections}) dt{differentials}"


def domain_text(axes: tuple[Axis, ...]) -> str:
    def described(axis: Axis) -> str:
        walls = [
            {"dirichlet": f"dirichlet {text(value)}", "neumann": f"neumann {text(value)}"}.get(
                kind, ", ".join(map(_condition_text, conditions)) or "none"
            )
            if ratio.equals(0)
            else f"u_{axis.name} + {text(ratio, _PRODUCT)}*u = {text(value)}".replace("+ -", "- ")
            for kind, value, ratio, _, conditions in axis.walls
            if kind != "far"
        ]
        parts = [f"{axis.name} in [{axis.interval[0]:g}, {axis.interval[1]:g}]", " | ".join(walls)]
        parts += ["periodic"] * (axis.kind == "periodic")
        if axis.breaks:
            parts.append(f"breaks at {', '.join(f'{each:.6g}' for each in axis.breaks)}")
        elif "line" in axis.kind:
            parts.append(f"center {axis.center:g}, " * (axis.kind == "line") + f"scale {axis.scale:g}")
        return ", ".join(filter(None, [*parts, f"{axis.points} points"]))

    return "; ".join(map(described, axes))


def matrices_text(matrices: "Matrices") -> str:
    """The equation in the names of its keys, with only the parts that it has."""
    circle = "o " * matrices.stratonovich
    terms = []
    for index, (matrix, vector) in enumerate(matrices.noises):
        name = f"noise[{index}]"
        parts = [f"{name} u"] * (matrix is not None) + [f"{name}.vector"] * (vector is not None)
        terms.append(f"({' + '.join(parts)}) {circle}dw{index + 1}")
    if len(terms) > _LISTED_NOISES:
        terms[1:-1] = ["..."]
    terms += ["forcing dv"] * bool(len(matrices.forcing))
    drift = "(drift u) dt" if matrices.source is None else "(drift u + source) dt"
    return f"{'mass ' * (matrices.mass is not None)}du = {' + '.join([drift, *terms])}"


def matrices_size_text(matrices: "Matrices") -> str:
    unknowns, entries = matrices.unknowns, matrices.drift.nnz
    if matrices.is_complex:
        half = unknowns // 2
        return f"{half:,} complex unknown{'s' * (half != 1)}, as {unknowns:,} real ones with {entries:,} non-zeros"
    return f"{unknowns:,} unknown{'s' * (unknowns != 1)}; drift with {entries:,} non-zero{'s' * (entries != 1)}"
