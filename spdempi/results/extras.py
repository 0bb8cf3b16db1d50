"""Optional packages."""

from importlib import import_module
from types import ModuleType

from spdempi.errors import SpdempiError


class MissingExtraError(SpdempiError, ImportError):
    """A package of the `plot` extra is not installed."""


def optional(module: str) -> ModuleType:
    """The module, or an error with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}, which is not installed. Run: pip install {package} (or, in the source folder of "
            'spdempi, its plot extra: pip install ".[plot]")'
        ) from None
