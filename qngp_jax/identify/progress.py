"""What a long call has spent, and the line that shows it."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from qngp_jax import _checks
from qngp_jax._progress import progress_bar
from qngp_jax.programs import staging


class OutOfTime(KeyboardInterrupt):
    pass


@dataclasses.dataclass
class Ledger:
    """All that changes in place during a fit: its counts, and what an interrupt would return."""

    bar: tqdm | None = None
    deadline: float = math.inf
    task: str = "starting"
    is_compiling: bool = False
    num_evaluations: int = 0
    num_draws: int = 0
    checkpoint: Any = None

    def fresh_draws(self, count: int) -> np.ndarray:
        """Numbers for random keys that have not been used. They do not depend on the devices."""
        self.num_draws += count
        return np.arange(self.num_draws - count, self.num_draws)

    def announce(self, task: str, is_compiling: bool = False) -> None:
        self.task, self.is_compiling = task, is_compiling
        if self.bar is not None:
            self.bar.set_description_str(task + " (compiling)" * is_compiling)

    def show(self, log_likelihood: float) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(f"log-likelihood {log_likelihood:.2f}", refresh=False)

    def count(self, num_evaluations: int) -> None:
        self.num_evaluations += num_evaluations
        if self.is_compiling:
            self.announce(self.task)
        if self.bar is not None:
            self.bar.update(num_evaluations)

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def check_time(self) -> None:
        """Once there is something to return."""
        if self.num_evaluations and self.is_out_of_time:
            raise OutOfTime


def deadline_of(max_seconds: float | None) -> float:
    _checks.in_range("max_seconds", max_seconds, 0, math.inf, "(]")
    return time.monotonic() + (math.inf if max_seconds is None else float(max_seconds))


@contextlib.contextmanager
def ledger(progress: bool | None, max_seconds: float | None) -> Iterator[Ledger]:
    """Within this, a trial point that overflows is rejected without a warning."""
    found = Ledger(deadline=deadline_of(max_seconds))
    with (
        progress_bar(progress, desc="starting", unit=" filters") as found.bar,
        np.errstate(over="ignore", invalid="ignore"),
        staging.announcing(lambda: found.announce(found.task, True)),
    ):
        yield found
