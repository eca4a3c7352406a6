"""Says when a filter's answer cannot be trusted."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax import _checks
from qngp_jax.statespace.forward import Health


class Verdict(NamedTuple):
    """A filter's health in a few numbers. Times are -1 where nothing happened."""

    impossible_at: jax.Array
    first_nan_at: jax.Array
    weakest_at: jax.Array
    least_effective_size: jax.Array


def _first(flags: jax.Array) -> jax.Array:
    return jnp.where(flags.any(), jnp.argmax(flags), -1).astype(jnp.int32)


def verdict(health: Health) -> Verdict:
    return Verdict(
        _first(health.log_likelihood == -jnp.inf),
        _first(health.num_nan > 0),
        jnp.argmin(health.effective_size).astype(jnp.int32),
        jnp.min(health.effective_size),
    )


def collapses(least_effective_size: Any, num_particles: int = 20) -> np.ndarray:
    """Whether one particle takes nearly all the weight at some step."""
    return least_effective_size < min(2, num_particles / 10)


def _place(times: np.ndarray, series: int) -> str:
    return f"index {times[series]}" + (f" of series {series}" if len(times) > 1 else "")


def raise_if_impossible(verdicts: Verdict) -> None:
    """`verdicts` has the axes (replicates, series)."""
    for impossible, nan in zip(*map(np.asarray, verdicts[:2]), strict=True):
        for series in np.flatnonzero(impossible >= 0).tolist():
            cause = (
                "The model gives NaN there: check for a negative scale, a covariance that is not "
                "positive semi-definite, or an overflow."
                if 0 <= nan[series] <= impossible[series]
                else "No particle can produce it: check it against the support of `observation`, "
                "which must have some noise, or mark it missing with NaN."
            )
            raise ValueError(
                f"The observation at {_place(impossible, series)} is impossible. {cause}"
            )


def concerns(verdicts: Verdict, num_particles: int) -> list[str]:
    """`verdicts` has the axes (replicates, series)."""
    _, nan, weakest, least = map(np.asarray, verdicts)
    found = []
    if (nan >= 0).any():
        replicate, series = np.argwhere(nan >= 0)[0]
        found.append(
            f"The model gave NaN for some particles, first at {_place(nan[replicate], series)}, "
            "and they were dropped. Check for an overflow, or a root or log of a negative number."
        )
    typical = np.median(least, axis=0)
    if collapses(typical, num_particles).any():
        series = int(typical.argmin())
        found.append(
            f"The filter collapses at {_place(weakest[least[:, series].argmin()], series)}: one "
            "particle takes nearly all the weight, so the likelihood is unreliable. If that "
            "observation is an outlier, mark it missing or use qn.StudentT. Otherwise use more "
            "particles, a `proposal`, or better parameters."
        )
    return found


def report(verdicts: Verdict, num_particles: int) -> None:
    """Raises or warns, unless the values are traced."""
    if not _checks.is_traced(verdicts):
        raise_if_impossible(verdicts)
        for concern in concerns(verdicts, num_particles):
            warnings.warn(concern, stacklevel=3)
