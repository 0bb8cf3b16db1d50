"""Read a configuration file as people save it, apply --set, and write the configuration back as text."""

import codecs
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from spdempi import limits
from spdempi.errors import InputError, excerpt, suggestion
from spdempi.problem.given import Given
from spdempi.problem.matrix_size import shape_text
from spdempi.problem.tokens import spelled_out

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'"})
_TYPOGRAPHY.update(
    dict.fromkeys(map(ord, "\u00a0\u2009\u202f\u3000"), " ") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a"), "")
)
_TEXT_OR_KEY = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*)|(\w+)(\s*=)?""")
_RIVAL_KEYS = {"method.step": "tolerance", "method.tolerance": "step"}
_WRITTEN_ENTRIES = 400  # of a matrix from Python; each takes a line of the stored configuration


def read_file(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read the configuration ({cause}). Check the path.") from None
    if data.startswith(b"\x89HDF"):
        raise InputError(f"{path}: this is an HDF5 file, not a configuration. To look at it: spdempi show {path}")
    if len(data) > limits.FILE_BYTES:
        raise InputError(
            f"{path}: the file's size is over the limit of {limits.FILE_BYTES:,} bytes. Pass large arrays from Python."
        )
    return parse_toml(decoded(data), str(path))


def decoded(data: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows' Western encoding."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            return data.decode(encoding, errors="replace")
    # Only the stray bytes are read as Windows text, so that UTF-8 symbols elsewhere in the file survive.
    text = data.decode(encoding, errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """The tables of TOML text. Typographic signs and bare Greek keys, which TOML forbids, are accepted."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    for attempt in (str, _mended):
        try:
            return tomllib.loads(attempt(text))
        except (ValueError, RecursionError) as error:
            failure = error
    raise InputError(_explained(failure, text, origin))


def _mended(text: str) -> str:
    def quoted(match: re.Match[str]) -> str:
        return f'"{match[2]}"{match[3]}' if match[3] and not match[2].isascii() else match[0]

    return _TEXT_OR_KEY.sub(quoted, text.translate(_TYPOGRAPHY))


def _explained(error: Exception, text: str, origin: str) -> str:
    if isinstance(error, RecursionError):
        return f"{origin}: the brackets are nested too deeply. Remove the extra ones."
    cause, _, place = str(error).partition(" (at ")
    lines = text.split("\n")
    found = re.search(r"line (\d+)", place)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip()
    if re.search(r"=\s*[-+]?\d+,\d", line[:1000]):
        remedy = "This looks like a decimal comma: write a point, as in 0.5."
    elif "overwrite" in cause or "twice" in cause:
        remedy = "The key or table is given twice: remove one."
    else:
        remedy = 'Write key = value, with words and expressions in quotes ("2*pi"), and numbers like 0.5.'
    return f"{origin}, line {number}: not valid TOML in {excerpt(line, 80)} ({cause[:100]}). {remedy}"


def apply_overrides(configuration: dict[str, Any], assignments: Iterable[str]) -> None:
    """Apply each KEY=VALUE of --set. Setting a step drops the file's tolerance, and the reverse."""
    assigned, added = set(), []
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        path = [int(part[1:-1]) if part[0] == "[" else part for part in re.findall(r"\[[0-9]{1,9}\]|[^.\[\]]+", key)]
        if not equals or len(path) < 2:
            raise InputError(
                f"--set {assignment}: expected TABLE.KEY=VALUE, as in method.step=0.01 or parameters.sigma=0.3."
            )
        try:
            value = parse_toml(f"value = {text}", "--set")["value"]
        except InputError:
            if text.startswith(("[", "{")):
                raise InputError(
                    f"--set {key}: {excerpt(text)} is not a TOML list or table. Put each expression in double quotes, "
                    f"""and the whole in single ones: --set '{key}=[0, "2*pi"]'."""
                ) from None
            value = text
        holder: Any = configuration
        try:
            for part in path[:-1]:
                holder = holder[part] if isinstance(part, int) else holder.setdefault(part, {})
            if path[0] == "parameters" and len(path) == 2 and path[1] not in holder:
                spellings = {spelled_out(name): name for name in holder}
                path[1] = spellings.get(spelled_out(str(path[1])), path[1])
                added += [str(path[1])] * (path[1] not in holder)
            holder[path[-1]] = value
        except (AttributeError, LookupError, TypeError):
            raise InputError(
                f"--set {key}: the configuration has no table or list entry there. Check the key."
            ) from None
        assigned.add(key)
        if key in _RIVAL_KEYS and f"method.{_RIVAL_KEYS[key]}" not in assigned:
            holder.pop(_RIVAL_KEYS[key], None)
    for name in added:
        # A misspelt name would otherwise give a whole sweep of identical runs.
        if re.findall(r"\w+", repr(configuration)).count(name) < 2:
            known = [each for each in configuration["parameters"] if each not in added]
            raise InputError(f"--set parameters.{name}: nothing uses this parameter. {suggestion(name, known)}")


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix, found without importing SciPy."""
    return hasattr(value, "tocsr")


def is_labelled(value: Any) -> bool:
    """Whether `value` is a DataFrame, a Series or a DataArray, found without importing their libraries."""
    kind = type(value)
    return hasattr(kind, "to_numpy") and any(name in dir(kind) for name in ("dims", "columns", "index"))


def configuration_text(configuration: Mapping[str, Any]) -> str:
    """The configuration as TOML. A function, a labelled table, or a sparse or large array leaves only a description."""

    def writable(value: Any, is_matrix: bool) -> Any:
        if isinstance(value, str):
            return value.encode(errors="backslashreplace").decode()
        if isinstance(value, int | float):
            return value
        if is_sparse(value):
            return f"<sparse matrix {shape_text(value.shape)}>"
        if isinstance(value, Mapping):
            return {name: writable(item, is_matrix) for name, item in value.items()}
        if isinstance(value, list):
            return [writable(item, is_matrix) for item in value]
        if isinstance(value, Given):
            return f"<table along {', '.join(value.arguments)}>"
        if callable(value):
            return f"<Python function {getattr(value, '__name__', 'without a name')}>"
        if is_matrix and math.prod(shape := np.shape(value)) > _WRITTEN_ENTRIES:
            return f"<array {shape_text(shape)}>"
        if np.iscomplexobj(value):  # which TOML lacks
            return np.asarray(value).astype(str).tolist()
        return np.asarray(value, float if is_matrix else None).tolist()

    return tomli_w.dumps({name: writable(table, name in ("matrices", "path")) for name, table in configuration.items()})
