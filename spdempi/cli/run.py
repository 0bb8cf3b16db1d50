"""spdempi CONFIG: solve, and write the result."""

import os
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spdempi.cli.check import check_text
from spdempi.cli.session import on_all_ranks
from spdempi.errors import InputError, SpdempiError
from spdempi.parallel.world import World
from spdempi.pipeline.execution import execute
from spdempi.pipeline.planning import plan_for
from spdempi.problem.problem import read_problem
from spdempi.results.result import Result
from spdempi.results.safe_files import claimed, require_writable
from spdempi.results.summary import summary_rows, table
from spdempi.running.checkpoints import Checkpoints
from spdempi.running.run import Reporter, Run


def main(arguments: Namespace) -> int:
    return on_all_ranks(_solve, arguments)


def _solve(arguments: Namespace, configuration: dict[str, Any], world: World, reporter: Reporter) -> None:
    problem = read_problem(configuration)
    planning = plan_for(problem, world)
    name = arguments.output or problem.output.file or f"{arguments.config.stem}.h5"
    path = _result_path(name, arguments.config)
    if not arguments.check or arguments.output or problem.output.file:
        world.on_root(lambda: require_writable(path))
    if arguments.check:
        for notice in planning.notices(planning.usable[0]):
            reporter.notice(notice)
        text = world.on_root(lambda: check_text(planning))
        if text:
            print(text)
        return
    checkpoints = Checkpoints(path, problem, arguments.started)
    with ExitStack() as stack:
        world.on_root(lambda: stack.enter_context(claimed(path)))
        world.on_root(lambda: checkpoints.open(arguments.fresh))
        if checkpoints.saved:
            reporter.notice(f"continuing from the checkpoint {checkpoints.path}.")
        run = Run(world, reporter, checkpoints, lambda: next(iter(arguments.signals), ""))
        result = execute(planning, run, arguments.started)
        reporter.close()
        world.on_root(lambda: _save(result, path, checkpoints))
    if result is not None:
        for warning in result.warnings:
            reporter.warning(warning)
        if not arguments.quiet:
            print(table([*summary_rows(result._datasets, result.attrs), ("wrote", name)]))


def _result_path(name: str, configuration: Path) -> Path:
    if "\0" in name or name.endswith("/"):
        raise InputError(f"output.file: {name!r} is not the name of a file. Give one, such as result.h5.")
    path = Path(os.path.realpath(os.path.expanduser(name)))
    if path == configuration.resolve():
        raise InputError(f"output.file: {name} is the configuration itself. Choose another name.")
    return path


def _save(result: Result | None, path: Path, checkpoints: Checkpoints) -> None:
    assert result is not None
    try:
        result.save(path)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror or error}). Any earlier result and checkpoint are intact."
        try:
            rescued = Path(tempfile.mkdtemp(prefix="spdempi-")) / path.name
            result.save(rescued)
        except OSError:
            raise SpdempiError(f"{message} Make room, and run the same command again.") from None
        raise SpdempiError(f"{message} This result is saved in {rescued}: copy it from there.") from None
    checkpoints.remove()
