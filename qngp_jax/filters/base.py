"""The one interface behind `fit`, `log_likelihood` and the estimates of the states."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.analysis.structure import Structure
from qngp_jax.data.prepare import Series
from qngp_jax.filters import diagnosis, health
from qngp_jax.filters.health import Diagnostics
from qngp_jax.filters.results import Band, FilterResult, Forecast, SmoothResult
from qngp_jax.filters.timeline import Moment, log_observation, moments
from qngp_jax.model.traced import Layout, TracedModel

# The log-likelihood alone, with its score, or with the score's terms by time as well.
Detail = Literal["value", "score", "terms"]


class Evaluation(NamedTuple):
    terms: jax.Array  # of the log-likelihood, by time
    diagnostics: Diagnostics
    score: Any = None
    score_terms: Any = None  # with a leading time axis, and without the first state's term
    warm_start: Any = None  # speeds up an evaluation at nearby parameters


class Ending(NamedTuple):
    """Weighted particles for a series' last state."""

    particles: jax.Array
    weights: jax.Array
    log_likelihood: jax.Array


class Scatter(NamedTuple):
    """How replicates at one point differ. Scores are whitened, so that one is a standard error."""

    mean: np.ndarray  # of the score
    variance: float  # of one score, summed over directions
    squared_bias: float
    value: float  # the log of the mean likelihood
    value_error: float  # of that
    value_deviation: float  # of one log-likelihood, in the worst series
    num_replicates: int


class Evidence(Protocol):
    """What a fit has measured at its estimate, and a way to measure another estimator there."""

    @property
    def scatter(self) -> Scatter: ...

    @property
    def diagnostics(self) -> Diagnostics: ...

    @property
    def is_strained(self) -> bool:
        """Whether noise or bias keeps the fit from its tolerance."""

    @property
    def is_familiar(self) -> bool:
        """Whether this estimator was judged nearby, and kept."""

    @property
    def num_rows(self) -> int:
        """Time steps in all the series, padding included."""

    def scatter_of(self, rival: "Estimator") -> Scatter: ...

    def values_of(self, rival: "Estimator") -> np.ndarray:
        """A few log-likelihoods, which cost less than scores to compile and to run."""


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A model with a way to its likelihood. Hashable, so that equal ones share compiled code.

    Methods that take arrays are pure and work on one series. The others run on the host.
    """

    model: TracedModel
    layout: Layout
    structure: Structure
    _: dataclasses.KW_ONLY
    held: tuple[int, ...] = ()  # elements of the parameters whose score is not wanted
    # What `corrected`, `refined` and `rescored` may change: "method", "score", "num_particles".
    open_choices: frozenset[str] = dataclasses.field(default=frozenset(), compare=False)

    method: ClassVar[str]
    is_exact: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True  # with one key, nearby parameters get nearly the same error
    can_be_tempered: ClassVar[bool] = False
    takes_warm_start: ClassVar[bool] = False

    def warm_start(self, params: Any, series: Series) -> Any:
        """What `evaluate` would have to work out for itself if it were given no `start`."""
        return None

    def adopted(self, start: Any) -> Any:
        """What serves this estimator of the warm start of the one that it succeeds."""
        return None

    def evaluate(
        self, params: Any, series: Series, key: jax.Array, detail: Detail, start: Any = None
    ) -> Evaluation:
        raise NotImplementedError

    def filter(
        self, params: Any, series: Series, key: jax.Array, level: Any
    ) -> tuple[FilterResult, Diagnostics]:
        raise NotImplementedError

    def smooth(
        self, params: Any, series: Series, key: jax.Array, level: Any, num_paths: int
    ) -> tuple[SmoothResult, Diagnostics]:
        raise NotImplementedError

    def ending(self, params: Any, series: Series, key: jax.Array) -> tuple[Ending, Diagnostics]:
        raise NotImplementedError

    def forecast(
        self, params: Any, series: Series, key: jax.Array, level: Any, future: Any, num_steps: int
    ) -> tuple[Forecast, Diagnostics]:
        raise NotImplementedError

    def log_observation(self, params: Any, x: jax.Array, now: Moment) -> jax.Array:
        return log_observation(self.model, self.layout, params, x, now)

    def raise_if_impossible(
        self, diagnostics: Diagnostics, params: Any, panel: list[Series]
    ) -> None:
        health.raise_if_impossible(
            diagnostics,
            lambda i, t: diagnosis.explain(self.model, self.layout, params, panel[i], t),
        )

    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> "Estimator | None":
        """Another estimator, if even a single run shows that this one is the wrong choice."""
        return None

    def refined(self, evidence: Evidence) -> "Estimator | None":
        """Another estimator, if replicates show that it would serve better."""
        return None

    def rescored(self) -> "Estimator | None":
        """One with another kind of score, for when this one's disagrees with its values."""
        return None

    def goes_on_from(self, other: "Estimator") -> bool:
        """Whether a fit may keep the point that `other` led it to."""
        return self.method == other.method

    def shares_score_with(self, other: "Estimator") -> bool:
        return type(self) is type(other) and self.settings()["score"] == other.settings()["score"]

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        """Why the score cannot be right and what to do about it, if the runs have shown that."""
        return None

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        """Whether the caller named a score that cannot be right. Works on traced values."""
        return False

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        return []

    def noise_remedy(self) -> str:
        """A sentence on how to get less Monte Carlo error."""
        return "Enable float64."

    def settings(self) -> dict[str, Any]:
        """`method`, `num_particles` and `score`, in a form that `log_likelihood` takes."""
        raise NotImplementedError


def differentiated(
    function: Callable[[Any, Moment], tuple[jax.Array, Any]],
    params: Any,
    rows: Moment,
    detail: Detail,
) -> tuple[Any, Any, Any]:
    """For `function(params, rows)`, a scalar and an extra: the extra, the score and its terms."""
    if detail == "value":
        return function(params, rows)[1], None, None
    zeros = jax.tree.map(lambda leaf: jnp.zeros((len(rows.t), *leaf.shape), leaf.dtype), params)
    (score, terms), extra = jax.grad(
        lambda params, shift: function(params, rows._replace(shift=shift)), (0, 1), has_aux=True
    )(params, zeros if detail == "terms" else None)
    return extra, score, terms


@dataclasses.dataclass(frozen=True)
class ExactEstimator(Estimator):
    """A filter without noise, which JAX differentiates as it stands."""

    is_exact: ClassVar[bool] = True

    def terms(self, params: Any, rows: Moment) -> tuple[jax.Array, Any]:
        """The log-likelihood by time, and whether the method's assumption has failed."""
        raise NotImplementedError

    def evaluate(
        self, params: Any, series: Series, key: jax.Array, detail: Detail, start: Any = None
    ) -> Evaluation:
        def total(params: Any, rows: Moment) -> Any:
            terms, is_unsound = self.terms(params, rows)
            return jnp.sum(terms), (terms, is_unsound)

        rows = moments(series, len(series.y))
        (terms, is_unsound), score, score_terms = differentiated(total, params, rows, detail)
        terms, diagnostics = health.of_terms(terms)
        return Evaluation(
            terms,
            diagnostics._replace(is_unsound=is_unsound),
            score,
            score_terms,
        )

    def filter_result(
        self, band: Band, terms: jax.Array, residuals: jax.Array | None
    ) -> tuple[FilterResult, Diagnostics]:
        (terms, diagnostics), residuals = health.of_terms(terms), self.layout.by_name(residuals)
        sizes, num_nan = jnp.full(len(terms), jnp.inf), jnp.zeros(len(terms), jnp.int32)
        result = FilterResult.of(
            band, jnp.sum(terms), sizes, residuals, diagnostics.impossible_at, num_nan
        )
        return result, diagnostics

    def smooth_result(
        self, band: Band, terms: jax.Array, paths: jax.Array
    ) -> tuple[SmoothResult, Diagnostics]:
        result = SmoothResult.of(
            band, self.layout.state.unpack(paths), jnp.full(len(terms), jnp.inf)
        )
        return result, health.of_terms(terms)[1]

    def settings(self) -> dict[str, Any]:
        # Programs pass a fit's settings on to particle filters, so these have to suit one.
        return {"method": self.method, "num_particles": 1024, "score": "auto"}
