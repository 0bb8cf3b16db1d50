"""spdempi plot: draw a result."""

from argparse import Namespace
from pathlib import Path

from spdempi.results.result import load


def main(arguments: Namespace) -> int:
    path = arguments.output or Path(f"{arguments.result.stem}.png")
    load(arguments.result).plot(path)
    print(f"wrote {path}")
    return 0
