"""The arguments of each command. Nothing slow is imported here, so that signals are caught from the start."""

import argparse
import signal
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from spdempi.errors import InputError, SpdempiError
from spdempi.runtime.launcher import speaks_for_all
from spdempi.runtime.streams import Forgiving, forgiving_streams
from spdempi.version import VERSION

_STOP_SIGNALS = [each for each in signal.Signals if each.name in ("SIGUSR1", "SIGTERM", "SIGINT")]  # Windows lacks one
_SECONDS_BEFORE_INSISTING = 5  # a Ctrl-C this long after the first ends the run without waiting for a checkpoint
_OTHER_COMMANDS = """\
other commands (each has --help):
  spdempi example [NAME]                     list the examples and batch scripts, or print one
  spdempi converge CONFIG --steps 0.1 0.01   errors and orders for several steps
  spdempi show RESULT.h5                     what was solved, how, and how accurately
  spdempi plot RESULT.h5                     a figure

exit codes: 0 done, 2 bad input, 3 the numerics failed, 75 stopped with a checkpoint, 1 anything else"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See: {self.prog} --help")

    def add_configuration(self) -> None:
        self.add_argument("config", type=Path, help="the TOML configuration")
        self.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key; may be repeated"
        )
        self.add_argument(
            "--quiet", action="store_true", help="print only warnings, errors and the forecast of a long run"
        )


def _parser(command: str) -> _Parser:
    parser = _Parser(prog="spdempi" if command == "run" else f"spdempi {command}", allow_abbrev=False)
    if command == "run":
        parser.description = "Mean, variance and covariance of a linear stochastic PDE. Run it under mpiexec, or alone."
        parser.formatter_class, parser.epilog = argparse.RawDescriptionHelpFormatter, _OTHER_COMMANDS
        parser.add_configuration()
        parser.add_argument(
            "--output", "-o", metavar="FILE", help="the result file (default: output.file, or CONFIG's stem + .h5)"
        )
        parser.add_argument(
            "--check", action="store_true", help="solve nothing; print the equation as understood, and the plan"
        )
        parser.add_argument("--fresh", action="store_true", help="set any checkpoint aside, and start again")
        parser.add_argument("--version", action="version", version=f"spdempi {VERSION}")
    elif command == "converge":
        parser.description = "Errors of the second moment at the final time, and their orders, for several steps."
        parser.add_configuration()
        parser.add_argument(
            "--steps", nargs="+", type=float, required=True, metavar="STEP", help="the stage lengths to compare"
        )
        parser.add_argument(
            "--reference", default="moments", metavar="moments|STEP", help="what to compare with (default: moments)"
        )
        parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the table as CSV")
        parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw error against step: PNG, PDF or SVG")
    elif command == "example":
        parser.description = "Print an example or a batch script, and write its data files into the working directory."
        parser.add_argument("name", nargs="?", metavar="NAME", help="leave it out for the list")
    else:
        parser.add_argument("result", type=Path, help="the HDF5 file of a run")
        if command == "show":
            parser.add_argument("--config", action="store_true", help="print only the configuration, to run it again")
        else:
            parser.add_argument(
                "--output", "-o", type=Path, metavar="FILE", help="PNG, PDF or SVG (default: RESULT's stem + .png)"
            )
    return parser


def _catch_stop_signals() -> dict[str, float]:
    """The signals that have asked for a stop so far, by name, with when each first came."""
    received: dict[str, float] = {}

    def catch(number: int, _frame: object) -> None:
        first = received.setdefault(signal.Signals(number).name, time.monotonic())
        if number == signal.SIGINT and time.monotonic() > first + _SECONDS_BEFORE_INSISTING:
            raise KeyboardInterrupt

    for each in _STOP_SIGNALS:
        signal.signal(each, catch)
    return received


def program() -> int:
    """`main` as a whole process. Once the exit code is known, a late signal must not replace it."""
    code = main()
    for each in _STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    return code


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit code."""
    with forgiving_streams() as output:
        return _command(list(sys.argv[1:] if argv is None else argv), output)


def _command(words: list[str], output: Forgiving) -> int:
    started = time.monotonic()
    named = ["converge", "example", "show", "plot", *["run"] * (not Path("run").is_file())]  # a CONFIG may be so called
    command = words.pop(0) if words and words[0] in named else "run"
    try:
        arguments = _parser(command).parse_args(words)
        arguments.started = started
        solves = command == "run" and not arguments.check
        arguments.signals = _catch_stop_signals() if solves else {}
        code: int = import_module(f"spdempi.cli.{command}").main(arguments)
        output.flush()
        # Lost text is a failure only where the text is the answer. A reader such as `head` has what it wanted.
        if output.failure and not (code or solves or command == "plot" or isinstance(output.failure, BrokenPipeError)):
            raise SpdempiError(f"cannot print the answer ({output.failure.strerror}). Send it somewhere else.")
    except SpdempiError as error:
        if speaks_for_all():
            print(f"error: {error}", file=sys.stderr)
        else:
            time.sleep(1)  # a launcher may kill all processes at the first exit, so the one that speaks leaves first
        return error.exit_code
    except KeyboardInterrupt:
        return 1
    return code
