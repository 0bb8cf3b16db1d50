"""Print the paper's six tables beside the published figures:  python -m benchmarks.paper_tables

The figures in published_tables.csv are from Zhang, Tretyakov, Rozovskii and Karniadakis,
SIAM J. Numer. Anal. 53 (2015), Section 4. Its errors are relative differences of norms of E u² at the final time.
"""

import csv
import sys
import tomllib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import spdempi

JOBS = Path(__file__).parent.parent / "jobs"
PUBLISHED_NORMS = (1.065194550063, 0.5174746141105)  # Example 1's reference
REFERENCE_STEPS = {2: 1e-4, 3: 5e-4}  # the other examples refer to the same method with this step


class Setting(NamedTuple):
    example: int
    method: str
    order_or_level: int
    modes: int
    step: float


class Row(NamedTuple):
    """`errors` are in the l² norm and, where the paper gives it, the maximum norm."""

    table: int
    setting: Setting
    errors: tuple[float, ...]
    seconds: float


def published_rows() -> list[Row]:
    with (Path(__file__).parent / "published_tables.csv").open() as file:
        return [
            Row(
                int(table),
                Setting(int(example), method, int(order), int(modes), float(step)),
                tuple(float(error) for error in (l2, peak) if error),
                float(seconds),
            )
            for table, example, method, order, modes, step, l2, peak, seconds in list(csv.reader(file))[1:]
        ]


@cache
def example(number: int) -> dict[str, Any]:
    return tomllib.loads(next(JOBS.glob(f"example{number}_*.toml")).read_text())


def second_moment(setting: Setting) -> np.ndarray:
    degree = {"order" if setting.method == "wce" else "level": setting.order_or_level}
    method = {"name": setting.method, "step": setting.step, "modes": setting.modes, **degree}
    config = example(setting.example)
    lean = {"time": {**config["time"], "outputs": 1}, "output": {"covariance": "none", "modes": 0}}
    return spdempi.solve(config | lean | {"method": method}).second_moment[-1]


def computed_errors(solver: Callable[[Setting], np.ndarray] = second_moment) -> list[tuple[float, ...]]:
    """The errors of each published row, with every run and reference run made once."""

    @cache
    def norms(setting: Setting) -> tuple[float, float]:
        field = solver(setting)
        return float(np.sqrt(2 * np.pi * np.mean(field**2))), float(np.abs(field).max())

    found = []
    for row in published_rows():
        step = REFERENCE_STEPS.get(row.setting.example)
        reference = norms(row.setting._replace(step=step)) if step else PUBLISHED_NORMS
        errors = [abs(norm - exact) / exact for norm, exact in zip(norms(row.setting), reference, strict=True)]
        found.append(tuple(errors[: len(row.errors)]))
    return found


def matches(found: tuple[float, ...], published: tuple[float, ...]) -> bool:
    return bool(np.allclose(found, published, rtol=0.01, atol=1e-9))


def main() -> int:
    rows, table, matched = published_rows(), 0, 0
    for row, errors in zip(rows, computed_errors(), strict=True):
        if row.table != table:
            table = row.table
            print(f"\nTable {table}: Example {row.setting.example}")
            print("method N|L   n    step    l2 error   published   max error   published")
        _, method, order, modes, step = row.setting
        figures = "".join(f"{found:12.4e}{printed:12.4e}" for found, printed in zip(errors, row.errors, strict=True))
        matched += matches(errors, row.errors)
        print(f"{method:6} {order:3} {modes:3} {step:7g}{figures}{'' if matches(errors, row.errors) else '  differs'}")
    print(f"\n{matched} of {len(rows)} rows match within 1% + 1e-9.")
    return int(matched < len(rows))


if __name__ == "__main__":
    sys.exit(main())
