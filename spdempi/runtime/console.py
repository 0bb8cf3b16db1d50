"""Progress and notices on standard error: a bar on a terminal, and occasional plain lines in a log."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdempi.runtime.progress import Reporter
from spdempi.runtime.streams import Forgiving

_BAR_DELAY = 1.0
_FIRST_LINE_DELAY, _LONGEST_SILENCE = 2.0, 300.0
_LAUNCHERS = ("mpiexec", "mpirun", "hydra", "prterun", "orterun")


def _on_terminal() -> bool:
    """Whether standard error ends on a terminal. A launcher puts a pipe in between, so ask the launcher."""
    if Forgiving(sys.stderr).isatty():
        return True
    process, terminal = os.getppid(), False
    with suppress(OSError):
        while Path(f"/proc/{process}/comm").read_text().startswith(_LAUNCHERS):
            terminal = os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])
    return terminal


class Console(Reporter):
    """With `quiet`, it passes on warnings and forecasts alone. It says each thing once."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._terminal = quiet, _on_terminal()
        self._stream: Any = Forgiving(sys.stderr)
        self._started = time.monotonic()
        self._next = _BAR_DELAY if self._terminal else _FIRST_LINE_DELAY
        self._bar: Any = None
        self._task = ""
        self._said: set[str] = set()

    def _say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.close()
            print(text, file=self._stream, flush=True)

    def notice(self, text: str) -> None:
        if not self._quiet:
            self._say(f"notice: {text}")

    def forecast(self, text: str) -> None:
        self._say(f"notice: {text}")

    def warning(self, text: str) -> None:
        self._say(f"warning: {text}")

    def progress(self, task: str, fraction: float) -> None:
        task, elapsed = self.heading + task, time.monotonic() - self._started
        fraction = min(fraction, 1.0) if fraction > 0 else 0.0  # an estimate may be negative, or -0.0
        if self._quiet or elapsed < self._next:
            return
        if not self._terminal:
            self._next = elapsed + min(2 * elapsed, _LONGEST_SILENCE)
            self._say(f"{task}: {fraction:.0%} after {elapsed:.0f} s")
            return
        self._next = elapsed + 0.1
        if self._bar is None or task != self._task or fraction < self._bar.n:
            from tqdm import tqdm

            self.close()
            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._task, self._bar = (
                task,
                tqdm(
                    desc=task, total=1.0, initial=fraction, bar_format=layout, ncols=79, leave=False, file=self._stream
                ),
            )
        self._bar.update(fraction - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
