"""spdempi CONFIG: solve, and write the result."""

import os
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spdempi.analyses.evolution import evolve
from spdempi.analyses.setup import Setup
from spdempi.cli.check import check_text
from spdempi.cli.session import on_all_ranks
from spdempi.errors import InputError, SpdempiError
from spdempi.problem.problem import read_problem
from spdempi.results.result import Result
from spdempi.results.safe_files import claimed, is_temporary, require_writable, rescue
from spdempi.results.summary import summary_rows, table
from spdempi.runtime.checkpoint_file import CheckpointFile, fingerprint
from spdempi.runtime.progress import Reporter
from spdempi.runtime.runtime import Runtime
from spdempi.runtime.saving import Saving
from spdempi.runtime.timetable import Timetable
from spdempi.runtime.world import World


def main(arguments: Namespace) -> int:
    return on_all_ranks(_solve, arguments)


def _solve(arguments: Namespace, configuration: dict[str, Any], world: World, reporter: Reporter) -> None:
    with world.together():
        problem = read_problem(configuration, arguments.config.parent, free_memory=world.free_memory)
    setup = Setup(problem, world)
    name = arguments.output or problem.output.file or f"{arguments.config.stem}.h5"
    path = _result_path(name, arguments.config)
    if not arguments.check or arguments.output or problem.output.file:
        world.on_root(lambda: require_writable(path))
    if arguments.check:
        for warning in problem.warnings if world.is_root else ():
            reporter.warning(warning)
        for notice in (*setup.discretization.notices, *setup.planning.notices(setup.planning.usable[0])):
            reporter.notice(notice)
        if forecast := setup.planning.forecast(setup.planning.usable[0]):
            reporter.forecast(forecast)
        text = world.on_root(lambda: check_text(setup))
        if world.is_root:
            print(text)
        return
    digest = fingerprint(problem.configuration, problem.checksums)
    checkpoint = CheckpointFile(path, digest, setup.discretization.equation.readout.weights)
    with ExitStack() as stack:
        world.on_root(lambda: stack.enter_context(claimed(path)))
        world.on_root(lambda: checkpoint.open(arguments.fresh))
        if checkpoint.is_open:
            reporter.notice(f"continuing from the checkpoint {checkpoint.path}.")
        every, walltime = problem.run.checkpoint_every, problem.run.walltime
        timetable = Timetable(world, every, walltime, arguments.started, lambda: next(iter(arguments.signals), ""))
        result = evolve(setup, Runtime(world, reporter, Saving(world, checkpoint, timetable)), arguments.started)
        reporter.close()
        world.on_root(lambda: _save(result, path, checkpoint))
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


def _save(result: Result | None, path: Path, checkpoint: CheckpointFile) -> None:
    assert result is not None
    try:
        result.save(path)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror or error}). Any earlier result and checkpoint are intact."
        if (rescued := rescue(path.name, result.save)) is None:
            raise SpdempiError(f"{message} Make room, and run the same command again.") from None
        haste = " at once, since a scheduler deletes that folder when the job ends" * is_temporary(rescued)
        raise SpdempiError(f"{message} This result is saved in {rescued}: copy it from there{haste}.") from None
    checkpoint.remove()
