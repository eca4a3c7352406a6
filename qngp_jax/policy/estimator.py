"""A filter with the rules by which a fit keeps it, tunes it or leaves it. These run on the host."""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from qngp_jax.data.prepare import Series
from qngp_jax.filters import diagnosis, health
from qngp_jax.filters.health import Diagnostics

PARTICLE_GROWTH = 4
MOST_PARTICLES = 65536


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
    def is_too_noisy(self) -> bool:
        """Whether noise or bias keeps the fit from its tolerance."""

    @property
    def was_vetted_nearby(self) -> bool:
        """Whether this estimator was judged nearby, and kept."""

    @property
    def num_rows(self) -> int:
        """Time steps in all the series."""

    @property
    def tolerance(self) -> float: ...

    def scatter_of(self, rival: "Estimator", count: int = ...) -> Scatter: ...

    def values_of(self, rival: "Estimator") -> np.ndarray:
        """A few log-likelihoods, which cost less than scores to compile and to run."""


@dataclasses.dataclass(frozen=True)
class Estimator:
    filter: Any  # a `Filter`, of the kind that the subclass is for
    _: dataclasses.KW_ONLY
    # What `corrected`, `refined` and `rescored` may change: "method", "score", "num_particles".
    open_choices: frozenset[str] = frozenset()
    fallback: "Estimator | None" = None  # if this one's assumptions fail
    resumes: bool = False  # from where an estimator of another method has led the fit

    @property
    def is_exact(self) -> bool:
        return self.filter.is_exact

    @property
    def is_smooth(self) -> bool:
        return self.filter.is_smooth

    @property
    def can_carry_parameters(self) -> bool:
        """Whether it filters a simulator, so that iterated filtering may search for it."""
        return False

    @property
    def needs_witnesses(self) -> bool:
        """Whether it runs other filters to measure what its likelihood leaves out."""
        return False

    def having(self, **changes: Any) -> Self:
        return dataclasses.replace(self, filter=dataclasses.replace(self.filter, **changes))

    def with_more_particles(self, evidence: Evidence, most_steps: float) -> Self | None:
        """See `test_too_few_particles_become_more`."""
        count = PARTICLE_GROWTH * self.filter.num_particles
        is_allowed = count <= MOST_PARTICLES and count * evidence.num_rows <= most_steps
        if evidence.is_too_noisy and is_allowed and "num_particles" in self.open_choices:
            return self.having(num_particles=count)
        return None

    def raise_if_impossible(
        self, diagnostics: Diagnostics, params: Any, panel: list[Series]
    ) -> None:
        health.raise_if_impossible(
            diagnostics,
            lambda i, t: diagnosis.explain(self.filter.basis, params, panel[i], t),
            self.is_exact,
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
        return self.resumes or self.filter.method == other.filter.method

    def shares_score_with(self, other: "Estimator") -> bool:
        is_alike = type(self.filter) is type(other.filter)
        return is_alike and self.settings()["score"] == other.settings()["score"]

    def score_fault(self, diagnostics: Diagnostics) -> str | None:
        """Why the score cannot be right and what to do about it, if the runs have shown that."""
        return None

    def refuses_score(self, diagnostics: Diagnostics) -> Any:
        """Whether the caller named a score that cannot be right. Works on traced values."""
        return False

    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        return [health.UNDETERMINED] * bool(np.any(diagnostics.is_undetermined))

    def approximation(self, evidence: Evidence) -> tuple[float, float] | None:
        """If its likelihood is approximate: what to add to that, and the error that remains."""
        return None

    def noise_remedy(self) -> str:
        """A sentence on how to get less Monte Carlo error."""
        return "Enable float64."

    def settings(self) -> dict[str, Any]:
        """`method`, `num_particles` and `score`, in a form that `log_likelihood` takes."""
        # Programs pass a fit's settings on to particle filters, so these have to suit one.
        return {"method": self.filter.method, "num_particles": 1024, "score": "auto"}


class ForFinite(Estimator):
    def warnings(self, diagnostics: Diagnostics) -> list[str]:
        message = (
            "The probabilities from `initial` or `transition` do not sum to one over the states, "
            "and were rescaled. Constrain a matrix of probabilities with qn.simplex."
        )
        return [message] if diagnostics.is_unsound.any() else []


class ForTrajectory(Estimator):
    def corrected(self, diagnostics: Diagnostics, has_failed: bool) -> Estimator | None:
        return self.fallback if diagnostics.is_unsound.any() else None

    def settings(self) -> dict[str, Any]:
        return {"method": self.filter.method, "num_particles": 1, "score": "pathwise"}
