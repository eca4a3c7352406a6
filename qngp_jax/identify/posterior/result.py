"""Draws from a posterior, and what can be asked of them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax._arrays import split_static
from qngp_jax.filters.timeline import take
from qngp_jax.identify.after import pooling
from qngp_jax.identify.derived import as_numbers
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.table import Table, as_html, as_text
from qngp_jax.model.constraints import Names
from qngp_jax.model.definition import StateSpaceModel

if TYPE_CHECKING:
    import pandas

NUM_POOLED = 256  # draws, each of which has a filter of its own


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """Equally weighted draws of some numbers. It prints as a table.

    Attributes:
      draws: with the draws along the first axis of each array.
    """

    draws: Any

    @property
    def mean(self) -> Any:
        """Shaped like one draw."""
        return jax.tree.map(lambda leaf: np.mean(leaf, axis=0, dtype=float), self.draws)

    @property
    def std(self) -> Any:
        """Likewise."""
        return jax.tree.map(lambda leaf: np.std(leaf - leaf[0], axis=0, dtype=float), self.draws)

    value, stderr = mean, std  # as a fit's `derived` has them

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """The central credible limits, each shaped like one draw."""
        _checks.in_range("level", level, 0, 1, "()")
        lower, upper = (
            jax.tree.map(
                lambda leaf, side=side: np.quantile(leaf, (1 + side * level) / 2, 0), self.draws
            )
            for side in (-1, 1)
        )
        return lower, upper

    def _table(self, level: float = 0.95) -> Table:
        errors = getattr(self, "monte_carlo_error", None)
        found = Table.of(
            Names(self.mean).elements, level, self.mean, self.std, self.intervals(level), errors
        )
        titles = ["mean", "std", *list(found.columns)[2:]]
        return found._replace(columns=dict(zip(titles, found.columns.values(), strict=True)))

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """The summary's table, in pandas, with credible limits at that `level`."""
        return self._table(level).frame()

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return as_text(self._table().cells(), self._notes())

    def _repr_html_(self) -> str:
        return as_html(self._table().cells(), self._notes())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Draws):
    """What `FitResult.posterior` found. It prints as a table, and can be pickled as a fit can.

    Attributes:
      draws: equally weighted, and shaped like the start with one more leading axis.
      monte_carlo_error: how much each mean would vary with the key.
      log_evidence: the log of the likelihood's mean over the prior, which must then be normalised.
      log_evidence_error: how much that would vary with the key.
      ess: how many independent draws these are worth.
      pareto_k: the shape of the importance weights' tail. Beyond 0.7, tempering takes over.
      converged: whether the posterior seems proper, and the draws have covered it.
      warnings: why not. Each was also raised as a warning.
      method: "importance sampling" or "tempered SMC".
      num_evaluations: runs of the filter.
    """

    monte_carlo_error: Any
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float
    converged: bool
    warnings: tuple[str, ...]
    method: str
    num_evaluations: int
    _fit: Estimate
    _moments: tuple[Any, Any]

    @property
    def mean(self) -> Any:
        """Shaped like one draw. It comes from the weighted points, which know the tails better."""
        return self._moments[0]

    @property
    def std(self) -> Any:
        """Likewise."""
        return self._moments[1]

    value, stderr = mean, std

    def _notes(self) -> list[str]:
        return [
            f"Log evidence {self.log_evidence:.2f} ± {self.log_evidence_error:.2f}",
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: {self.ess:.0f} effective "
            f"draws, by {self.method} with {self.num_evaluations} filters",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def _some(self, key: Any) -> Any:
        return take(self.draws, slice(NUM_POOLED))

    def derived(self, function: Callable[[Any], Any]) -> Draws:
        """The posterior of a function of the parameters.

        Args:
          function: from the parameters to a number, an array or a dict of them.

        Returns:
          Its `draws`, `mean`, `std` and `intervals(level)`.
        """
        if not callable(function):
            raise TypeError('`function` must take the parameters, as in lambda p: p["a"] / p["b"].')
        static, count = split_static(self._fit.params)[1], len(jax.tree.leaves(self.draws)[0])
        with self._fit._precision():
            each = (static.joined(jax.device_put(take(self.draws, i))) for i in range(count))
            found = jax.tree.map(lambda *own: np.stack(own), *map(as_numbers, map(function, each)))
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found)):
            _checks.warn(
                "`function` is NaN for some draws. Make it finite wherever the prior allows."
            )
        return Draws(found)

    def smooth(
        self,
        *,
        level: float = 0.95,
        num_paths: int = 10,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> Any:
        """As `FitResult.smooth`, pooled over 256 of the draws."""
        return pooling.smoothed(self._fit, self._some, level, num_paths, key, num_particles, model)

    def forecast(
        self,
        num_steps: int | None = None,
        *,
        future_inputs: Any = None,
        level: float = 0.95,
        key: jax.Array | None = None,
        num_particles: int | None = None,
        model: StateSpaceModel | None = None,
    ) -> Any:
        """As `FitResult.forecast`, pooled over 256 of the draws."""
        given = num_steps, future_inputs, level, key, num_particles, model
        return pooling.forecast(self._fit, self._some, *given, is_rough=False)

    def to_arviz(self) -> Any:
        """The free parameters' draws as one chain, in the form that the installed ArviZ takes."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("`to_arviz` needs ArviZ: pip install arviz") from error
        pairs = zip(Names(self.mean).shapes, jax.tree.leaves(self.draws), strict=True)
        draws = {name or "params": leaf[None] for name, leaf in pairs if np.ptp(leaf, axis=0).any()}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(draws if is_old else {"posterior": draws})
