"""Models from the time-series literature. Calls are cached, so that they share compiled code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions.families import Categorical
from qngp_jax.distributions.gaussian import MultivariateNormal, Normal
from qngp_jax.model.constraints import interval, positive, positive_definite, simplex
from qngp_jax.model.definition import StateSpaceModel


@functools.cache
def stochastic_volatility() -> StateSpaceModel:
    """x' = phi x + sigma v from its stationary law, and y = beta exp(x / 2) e.

    Returns:
      The model.

    Examples:
      >>> params = {"phi": 0.9, "sigma": 0.3, "beta": 1.0}
      >>> qn.simulate(qn.models.stochastic_volatility(), params, key=key, num_steps=20)[1].shape
      (20,)
    """
    return StateSpaceModel(
        initial=lambda p: Normal(0.0, p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)),
        transition=lambda p, x, t, u: Normal(p["phi"] * x, p["sigma"]),
        observation=lambda p, x, t, u: Normal(0.0, p["beta"] * jnp.exp(x / 2)),
        constraints={"phi": interval(-1, 1), "sigma": positive, "beta": positive},
    )


@functools.cache
def linear_gaussian() -> StateSpaceModel:
    """x' = A x + B u + N(0, Q) and y = C x + D u + N(0, R), from x ~ N(m0, P0).

    All are matrices but the vector m0. B, D, m0 (zero) and P0 (the identity) may be left out.
    The state's coordinates are arbitrary, so a fit needs some elements in `fixed`.

    Returns:
      The model.

    Examples:
      >>> params = {"A": 0.9 * np.eye(2), "Q": np.eye(2), "C": np.ones((1, 2)), "R": np.eye(1)}
      >>> qn.simulate(qn.models.linear_gaussian(), params, key=key, num_steps=20)[1].shape
      (20, 1)
    """

    def mean(p: Any, own: str, driven: str, x: jax.Array, u: Any) -> jax.Array:
        return p[own] @ x + p[driven] @ u if driven in p else p[own] @ x

    return StateSpaceModel(
        initial=lambda p: MultivariateNormal(p.get("m0", 0.0), p.get("P0", jnp.eye(len(p["A"])))),
        transition=lambda p, x, t, u: MultivariateNormal(mean(p, "A", "B", x, u), p["Q"]),
        observation=lambda p, x, t, u: MultivariateNormal(mean(p, "C", "D", x, u), p["R"]),
        constraints={"Q": positive_definite, "R": positive_definite},
    )


@functools.cache
def nonlinear_benchmark() -> StateSpaceModel:
    """x' = a x + b x / (1 + x²) + c cos(1.2 (t + 1)) + N(0, q) from 0, and y = d x² + N(0, r).

    Returns:
      The model.

    Examples:
      >>> params = {"a": 0.5, "b": 25.0, "c": 8.0, "d": 0.05, "q": 0.1, "r": 0.1}
      >>> qn.simulate(qn.models.nonlinear_benchmark(), params, key=key, num_steps=20)[1].shape
      (20,)
    """

    def transition(p: Any, x: jax.Array, t: jax.Array, u: None) -> Normal:
        drift = p["a"] * x + p["b"] * x / (1 + x**2) + p["c"] * jnp.cos(1.2 * (t + 1))
        return Normal(drift, jnp.sqrt(p["q"]))

    return StateSpaceModel(
        initial=lambda p: Normal(0.0, 0.0),
        transition=transition,
        observation=lambda p, x, t, u: Normal(p["d"] * x**2, jnp.sqrt(p["r"])),
        constraints={"q": positive, "r": positive},
    )


@functools.cache
def markov_switching() -> StateSpaceModel:
    """A regime k that moves to j with the chance P[k, j], and y ~ N(mean[k], scale[k]²).

    The chain starts from its stationary law. `mean` or `scale` may be one number for all regimes.
    Given `slope`, with a row for each regime, the mean gains slope[k] · u: a switching regression,
    or with past observations as inputs, an autoregression.

    Returns:
      The model.

    Examples:
      >>> params = {"P": [[0.9, 0.1], [0.2, 0.8]], "mean": [1.0, -1.0], "scale": 0.5}
      >>> qn.simulate(qn.models.markov_switching(), params, key=key, num_steps=20)[1].shape
      (20,)
    """

    def initial(p: Any) -> Categorical:
        identity = jnp.eye(len(p["P"]))
        # A chain with several stationary laws starts from a mixture of them.
        system = identity * (1 + 10 * jnp.finfo(identity.dtype).eps) - p["P"].T + 1
        return Categorical(jnp.maximum(jnp.linalg.solve(system, jnp.ones(len(system))), 0))

    def observation(p: Any, k: jax.Array, t: jax.Array, u: Any) -> Normal:
        for name in ("mean", "scale", "slope"):
            if name in p and p[name].shape[:1] not in ((), p["P"].shape[:1]):
                raise ValueError(
                    f"For qn.models.markov_switching, {name!r} needs one row for each row of 'P'."
                )
        if ("slope" in p) != (u is not None):
            raise ValueError(
                "qn.models.markov_switching takes both 'slope' and `inputs`, or neither."
            )
        mean, scale = (p[name][k] if p[name].ndim else p[name] for name in ("mean", "scale"))
        return Normal(mean + jnp.dot(p["slope"][k], u) if "slope" in p else mean, scale)

    return StateSpaceModel(
        initial=initial,
        transition=lambda p, k, t, u: Categorical(p["P"][k]),
        observation=observation,
        constraints={"P": simplex, "scale": positive},
    )
