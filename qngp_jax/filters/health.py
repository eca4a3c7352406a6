"""Says when a filter's answer cannot be trusted."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qngp_jax.programs import staging

NAN_SLOPE = (
    "Check for a root or logarithm at zero, such as jnp.sqrt of a clipped state or of the interval "
    "between tied times. For a variance that may be zero, write qn.Normal(mean, variance=v)."
)
UNDETERMINED = (
    "The data do not determine every qn.Diffuse state, so the likelihood counts only those that "
    "they do. There are too few rows, or two states have the same effect, as a constant regressor "
    "beside a level has. Give more rows, or drop one of those states."
)


class Diagnostics(NamedTuple):
    """One run's health in a few numbers. The defaults are those of a sound, exact filter.

    Times are -1 where nothing happened. On the host, each has the axes (replicates, series).
    """

    impossible_at: Any = -1
    first_nan_at: Any = -1
    weakest_at: Any = -1
    least_effective_size: Any = np.inf
    value_error: Any = 0.0  # the run's own guess at the deviation of its log-likelihood
    noise_share: Any = 1.0  # of the state's variance, that one transition adds
    is_unsound: Any = False  # the method's own assumption has failed
    is_undetermined: Any = False  # the data leave some diffuse state unknown
    may_have_modes: Any = False  # that the method would miss
    is_ambiguous: Any = False  # an observation fits distant states, and not those between
    support_moves: Any = False  # with the parameters, which Fisher's identity cannot see
    jumps: Any = False  # with the state or the parameters, which a pathwise score cannot see
    nan_share: Any = 0.0  # of the wanted elements of a pooled score, that are not finite

    @property
    def has_collapsed(self) -> np.ndarray:
        return collapses(self.least_effective_size)


class Health(NamedTuple):
    """Of a particle filter, with one entry for each row."""

    log_likelihood: Any
    effective_size: Any
    num_nan: Any

    def diagnostics(self, length: Any) -> Diagnostics:
        xp = staging.numpy()
        terms, sizes, num_nan = map(xp.asarray, self)
        is_real = xp.arange(len(terms)) < length
        sizes = xp.where(is_real, sizes, np.inf)
        return Diagnostics(
            first(terms == -np.inf),
            first(is_real & (num_nan > 0)),
            sizes.argmin().astype(np.int32),
            sizes.min(),
        )


def first(flags: Any) -> Any:
    return staging.numpy().where(flags.any(), flags.argmax(), -1).astype(np.int32)


def of_terms(terms: Any) -> tuple[Any, Diagnostics]:
    """An exact filter's terms with -inf in place of NaN, and where they first failed."""
    xp = staging.numpy()
    failed = ~xp.isfinite(terms := xp.asarray(terms))
    return xp.where(failed, -np.inf, terms), Diagnostics(first(failed), first(xp.isnan(terms)))


def collapses(least_effective_size: Any, num_particles: int = 20) -> np.ndarray:
    """Whether one particle takes nearly all the weight at some step."""
    return least_effective_size < min(2, num_particles / 10)


def _place(times: np.ndarray, series: int) -> str:
    return f"index {times[series]}" + (f" of series {series}" if len(times) > 1 else "")


def raise_if_impossible(
    diagnostics: Diagnostics, explain: Callable[[int, int], str | None], is_exact: bool
) -> None:
    """`explain(series, t)` looks for the cause."""
    for impossible, nan in zip(diagnostics.impossible_at, diagnostics.first_nan_at, strict=True):
        for series in np.flatnonzero(impossible >= 0).tolist():
            cause = explain(series, int(impossible[series])) or (
                "The model gives NaN there: check for a negative rate, a covariance that is not "
                "positive semi-definite, or an overflow."
                if 0 <= nan[series] <= impossible[series]
                else "No state that the filter reached can produce it: check it against the "
                "support of `observation`, which must have some noise, or mark it missing with NaN."
            )
            if not is_exact and "state" in cause and "the support" in cause:
                cause += " If a rarer state could produce it, raise `num_particles`."
            raise ValueError(
                f"The observation at {_place(impossible, series)} is impossible. {cause}"
            )


def particle_concerns(diagnostics: Diagnostics, num_particles: int, remedy: str) -> list[str]:
    """`remedy` is what would prevent a collapse that no outlier causes."""
    nan, least, found = diagnostics.first_nan_at, diagnostics.least_effective_size, []
    if (nan >= 0).any():
        replicate, series = np.argwhere(nan >= 0)[0]
        found.append(
            f"The model gave NaN for some particles, first at {_place(nan[replicate], series)}, "
            "and they were dropped. Check for an overflow, or a root or log of a negative number."
        )
    typical = np.median(least, axis=0)
    if collapses(typical, num_particles).any():
        series = int(typical.argmin())
        place = _place(diagnostics.weakest_at[least[:, series].argmin()], series)
        found.append(
            f"The filter collapses at {place}: one particle takes nearly all the weight, so the "
            "likelihood is unreliable. If that observation is an outlier, mark it missing or use "
            f"qn.StudentT. Otherwise use {remedy}."
        )
    return found
