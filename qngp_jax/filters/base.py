"""The three things that a filter can be. All are pure, and know nothing of a fit.

There are three because a likelihood may use later data in each row's term, as the look-ahead
filter's does. Residuals and filtered bands must never read those.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.analysis.structure import Structure
from qngp_jax.data.prepare import Series
from qngp_jax.distributions.covariances import added
from qngp_jax.filters import observing, ragged
from qngp_jax.filters.beliefs import Law
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Band
from qngp_jax.filters.timeline import Moment, Rows, moments, stacked
from qngp_jax.model.joint import beside
from qngp_jax.model.traced import Layout, TracedModel
from qngp_jax.programs import loops, staging


class Run(NamedTuple):
    terms: Any  # of the log-likelihood, by row
    diagnostics: Diagnostics
    last: Any  # what `tracker` believes of the last state, or a cloud
    trail: Any = None  # what the score needs
    warm: Any = None  # speeds up a run at nearby parameters
    residuals: Any = None  # by row, where they come at no cost
    rotations: Any = None  # see `Exact.rotation`


class Score(NamedTuple):
    """The gradient of the log-likelihood is `rest`, plus the sum of `by_row` if that is given."""

    by_row: Any
    rest: Any


class Term(NamedTuple):
    """What one observation has shown."""

    log_likelihood: Any
    effective_size: Any = np.inf
    num_nan: Any = np.int32(0)
    residuals: Any = None  # if they are exact


class Smoothed(NamedTuple):
    """Each has a row for each time."""

    band: Band
    paths: Any  # packed, along the second axis
    effective_size: Any


class Tracker(Protocol):
    """Causal: filtered bands, residuals and forecasts read this.

    One with particles that may start from `Diffuse` also has `widened(belief, vague)`.
    """

    def init(self, params: Any, u: Any, seed: Any) -> Any:
        """The belief about the first state."""

    def update(self, params: Any, belief: Any, now: Moment) -> tuple[Any, Term]:
        """After the observation of `now`."""

    def predict(self, params: Any, belief: Any, now: Moment) -> Any:
        """About the state after that of `now`, or unchanged where the series ends."""

    def law(self, belief: Any, for_draws: bool = False) -> Law:
        """`for_draws` asks for enough particles to draw one observation from each."""

    def expected(self, params: Any, belief: Any, now: Moment) -> Law:
        """The law of the observation. A tracker whose `law` is a cloud needs none."""


class Likelihood(Protocol):
    """What `fit` climbs."""

    def warm_start(self, params: Any, rows: Rows) -> Any:
        """What `run` would work out for itself if it were given no `warm`."""

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        """`scored` keeps a trail for `score`, and `audited` tries what the score assumes."""

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score: ...


class Smoother(Protocol):
    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]: ...


@dataclasses.dataclass(frozen=True)
class Basis:
    """A model and what is known of it. Hashable, so that equal ones share compiled code."""

    model: TracedModel
    layout: Layout
    structure: Structure

    @functools.cached_property
    def basis(self) -> "Basis":
        """For programs that serve every filter of this model."""
        return Basis(self.model, self.layout, self.structure)

    def log_observation(
        self, params: Any, x: jax.Array, now: Moment, for_guide: bool = False
    ) -> jax.Array:
        """The log density, at one state, of whatever was observed at this step."""
        parts = beside(self.model.observation(params, x, now.t, now.u), now.y, now.observed)
        density = observing.for_guide if for_guide else observing.log_density
        return added(density(law, y, seen, self.layout.has_partial_gaps) for law, y, seen in parts)


@dataclasses.dataclass(frozen=True)
class Filter(Basis, Likelihood, Smoother):
    """A method: a likelihood and a smoother, with a tracker beside them."""

    method: ClassVar[str]
    is_exact: ClassVar[bool] = False  # so that a key changes nothing
    is_differentiable: ClassVar[bool] = False  # by JAX itself, to any order
    is_smooth: ClassVar[bool] = True  # with one key, nearby parameters get nearly the same error
    can_be_tempered: ClassVar[bool] = False
    takes_warm_start: ClassVar[bool] = False
    is_tracked: ClassVar[bool] = True  # whether the tracker's terms can stand for a run
    rows_at_once: ClassVar[int] = 1

    @property
    def tracker(self) -> Any:
        """A `Tracker` that is a `Basis` too."""
        raise NotImplementedError

    def warm_start(self, params: Any, rows: Rows) -> Any:
        return None

    def adopted(self, warm: Any) -> Any:
        """What serves this filter of another one's warm start."""
        return None

    def smooth(
        self, params: Any, rows: Rows, seed: Any, level: Any, num_paths: int
    ) -> tuple[Smoothed, Diagnostics]:
        raise ValueError(f'`method="{self.method}"` has no smoother. Use another method.')

    def mode(self, params: Any, rows: Rows) -> Any:
        """The most likely path of the packed states."""
        raise ValueError(
            f'`method="{self.method}"` has no most likely path. Use the `mean` of `smooth`.'
        )

    def ending(self, params: Any, rows: Rows, seed: Any) -> Run:
        """For a forecast. Its `last` is a cloud, or else what `tracker` believes."""
        return self.run(params, rows, seed, None, False, False)

    def vague_start(self, params: Any, rows: Rows) -> Any:
        """What stands for a diffuse first state, if `tracker` has no exact form of that."""
        return None

    def check_memory(self, num_steps: int, keeps_history: bool) -> None:
        """Raises if a series of that length would not fit."""

    def groups(self, series: list[Series], params: Any) -> list[ragged.Group]:
        """Panels in which time and memory follow the rows that exist."""
        each = ragged.of_like_length(np.array([len(one.y) for one in series]))
        return [
            ragged.Group(self.panel([series[i] for i in places], params), places, int(before))
            for places, before in zip(each, np.cumsum([0, *map(len, each)]), strict=False)
        ]

    def panel(self, series: list[Series], params: Any) -> Rows:
        """The series along a leading axis, padded alike."""
        lengths = np.array([len(one.y) for one in series], np.int32)
        counts, is_staging = lengths + -lengths % self.rows_at_once, staging.is_staging()
        # A user's `jit` compiles for each length anyway.
        size = int(counts.max()) if is_staging else loops.capacity(int(counts.max()))
        is_differentiated = self.is_differentiable and not staging.is_concrete(self, params, series)
        skips = loops.skips_padding() and not is_differentiated
        num_elements = sum(leaf.size for leaf in jax.tree.leaves(params))
        return Rows(
            stacked([moments(one, size) for one in series]),
            lengths,
            counts if skips and not (is_staging and counts.min() == size) else None,
            np.ones((len(series), num_elements), bool),
            np.ones(len(series), jnp.result_type(float)),
        )
