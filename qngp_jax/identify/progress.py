"""The line that shows what a fit is doing."""

from tqdm import tqdm


class Progress:
    def __init__(self, bar: tqdm) -> None:
        self._bar, self._task, self._is_compiling = bar, "starting", False

    def announce(self, task: str) -> None:
        self._task, self._is_compiling = task, False
        self._bar.set_description_str(task)

    def compiling(self) -> None:
        """Shown until the next evaluation is done."""
        self._is_compiling = True
        self._bar.set_description_str(f"{self._task} (compiling)")

    def count(self, num_evaluations: int) -> None:
        if self._is_compiling:
            self.announce(self._task)
        self._bar.update(num_evaluations)
