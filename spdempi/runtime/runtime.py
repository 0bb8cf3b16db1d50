"""What an algorithm gets from the outside: its ranks, a clock, a reporter and checkpoints."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from spdempi.runtime.pace import OverdueError, Pace
from spdempi.runtime.progress import Clock, Reporter
from spdempi.runtime.saving import Saving
from spdempi.runtime.world import World

T = TypeVar("T")


class Runtime:
    """`world` is the ranks now at work. Without `saving`, there are no checkpoints."""

    def __init__(self, world: World, reporter: Reporter, saving: Saving | None = None) -> None:
        self.reporter = reporter if world.is_root else Reporter()
        self.world, self.saving = world, saving or Saving(world)
        self.clock = Clock()
        self.pace: Pace | None = None

    @contextmanager
    def alone(self) -> Iterator[bool]:
        """Inside, rank 0 is a world of its own with all the node's cores. The others get False, and must skip."""
        team = self.world
        with team.together(), team.cores.whole_node() if team.is_root else nullcontext():
            self.world = self.saving.world = World(team.cores)
            try:
                yield team.is_root
            finally:
                self.world = self.saving.world = team

    @contextmanager
    def aside(self, name: str) -> Iterator[None]:
        """For a check of a finished answer. It takes no checkpoints, and all its time counts under that `name`."""
        clock, reporter, pace = self.clock, self.reporter, self.pace
        self.clock, reporter.heading, self.pace = Clock(), f"{name.replace('_', ' ')}, ", None
        try:
            with clock.timed(name), self.saving.suspended():
                yield
        finally:
            self.clock, reporter.heading, self.pace = clock, "", pace

    def tick(self, task: str, fraction: float, advanced: bool = True) -> None:
        """Report progress, and write a checkpoint, stop or give way to another plan if it is time.

        `advanced` is false in the middle of a unit of work, when the state on offer is that of its beginning.
        """
        self.reporter.progress(task, fraction)
        if self.saving.is_due(advanced):
            with self.clock.timed("checkpoints"):
                self.saving.write(self.reporter)
        if pace := self.pace:
            gives_way = pace.gives_way(self.reporter.heading + task, fraction, self.reporter)
            if pace.alternative < math.inf and self.world.broadcast(gives_way):  # rank 0's clock decides for all
                raise OverdueError
