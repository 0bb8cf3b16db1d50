"""The named variables of a file, which are known by their size before any is read."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from spdempi.errors import InputError, excerpt

NUMBERS, TEXT, COORDINATE = "numbers", "text", "coordinate"


class Variable(NamedTuple):
    """`kind` is one of the three above, or else the file's own word for what this is, such as "cell".

    `dimensions` and `units` are those of netCDF. A dimension is the name of another variable, or empty if unknown.
    """

    kind: str
    shape: tuple[int, ...] = ()
    read: Callable[[], Any] = tuple
    is_dense: bool = True
    dimensions: tuple[str, ...] = ()
    units: str = ""


def chosen_matrix(variables: Mapping[str, Variable], name: str | None) -> Variable:
    """The variable of that `name`. Without one, it is the only one but for text and coordinates."""
    names = list(variables)
    if not names:
        raise InputError("the file holds no variable. Write it again.")
    if name is None:
        found = [known for known in names if variables[known].kind not in (TEXT, COORDINATE)] or names
    else:
        found = paths_to(name, names)
    if len(found) != 1:
        lack = "" if found else f"there is no variable {excerpt(name)}; "
        offered = next((known for known in found or names if variables[known].kind == NUMBERS), names[0])
        example = f'{{ file = "...", variable = "{offered}" }}'
        raise InputError(f"{lack}the file holds {', '.join(names[:40])}. Choose one, as in {example}.")
    if (kind := variables[found[0]].kind) not in (NUMBERS, COORDINATE):
        raise InputError(
            f"the variable {excerpt(found[0])} holds no plain numbers: it is of the kind {excerpt(kind)}. "
            "Save the matrix as a variable of its own."
        )
    return variables[found[0]]


def paths_to(name: str, paths: list[str]) -> list[str]:
    """The `paths` that `name` may stand for. The groups that hold a variable may be left out."""
    name = name.removeprefix("/")
    return [name] if name in paths else [path for path in paths if path.endswith(f"/{name}")]
