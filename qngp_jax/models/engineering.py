"""Models of physical systems. Calls are cached, so that they share compiled code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions.gaussian import MultivariateNormal, Normal
from qngp_jax.model.constraints import positive
from qngp_jax.model.definition import StateSpaceModel


@functools.cache
def interferometer(
    wavenumber: float = 1.0, period: float = 1.0, diffusion: float = 1e-3
) -> StateSpaceModel:
    """A mirror's position and velocity, seen through two noisy detectors in near quadrature.

    y1 = alpha0 + alpha1 cos(κ position) and y2 = beta0 + beta1 sin(κ position + gamma), each with
    noise of deviation sigma. The velocity is a random walk with the given `diffusion`. The
    direction of travel cannot be told, so negating both beta1 and gamma changes no likelihood.

    Args:
      wavenumber: κ.
      period: the time between observations.
      diffusion: the variance that the velocity gains in unit time.

    Returns:
      The model.

    Examples:
      >>> params = {"alpha0": 0, "alpha1": 1, "beta0": 0, "beta1": 1, "gamma": 0.4, "sigma": 0.2}
      >>> qn.simulate(qn.models.interferometer(), params, key=key, num_steps=20)[1].shape
      (20, 2)
    """

    def transition(p: Any, x: jax.Array, t: jax.Array, u: None) -> MultivariateNormal:
        shape = jnp.array([[period**3 / 3, period**2 / 2], [period**2 / 2, period]])
        return MultivariateNormal(jnp.stack([x[0] + period * x[1], x[1]]), diffusion * shape)

    def observation(p: Any, x: jax.Array, t: jax.Array, u: None) -> Normal:
        first = p["alpha0"] + p["alpha1"] * jnp.cos(wavenumber * x[0])
        second = p["beta0"] + p["beta1"] * jnp.sin(wavenumber * x[0] + p["gamma"])
        return Normal(jnp.stack([first, second]), p["sigma"])

    return StateSpaceModel(
        lambda p: Normal(0.0, jnp.array([0.3, 0.05])), transition, observation, {"sigma": positive}
    )


def _saturate(value: jax.Array, limits: jax.Array) -> jax.Array:
    return jnp.clip(value, limits[0], limits[1])


def _dead_zone(value: jax.Array, limits: jax.Array) -> jax.Array:
    return value - _saturate(value, limits)


@functools.cache
def hammerstein_wiener() -> StateSpaceModel:
    """A linear system with two inputs and two outputs, between static nonlinearities.

    v = (saturation of u1, dead zone of u2), x' = A x + B (v + w) from x = 0, z = C x + D v, and
    y = (dead zone of z1, saturation of z2) + e. Each of `input_saturation`, `input_dead_zone`,
    `output_dead_zone` and `output_saturation` is a lower and an upper break point. `sigma_w` and
    `sigma_e` are the deviations of w and e.

    Returns:
      The model.

    Examples:
      >>> params = dict.fromkeys("ABCD", 0.5 * np.eye(2)) | {"sigma_w": 0.1, "sigma_e": 0.1}
      >>> for end in ("input", "output"):
      ...     params |= {f"{end}_saturation": [-1.0, 1.0], f"{end}_dead_zone": [-0.2, 0.2]}
      >>> u = np.ones((20, 2))
      >>> qn.simulate(qn.models.hammerstein_wiener(), params, inputs=u, key=key)[1].shape
      (20, 2)
    """

    def drive(p: Any, u: jax.Array) -> jax.Array:
        return jnp.stack(
            [_saturate(u[0], p["input_saturation"]), _dead_zone(u[1], p["input_dead_zone"])]
        )

    def transition(p: Any, x: jax.Array, t: jax.Array, u: jax.Array) -> MultivariateNormal:
        return MultivariateNormal(p["A"] @ x + p["B"] @ drive(p, u), factor=p["sigma_w"] * p["B"])

    def observation(p: Any, x: jax.Array, t: jax.Array, u: jax.Array) -> Normal:
        z = p["C"] @ x + p["D"] @ drive(p, u)
        y = [_dead_zone(z[0], p["output_dead_zone"]), _saturate(z[1], p["output_saturation"])]
        return Normal(jnp.stack(y), p["sigma_e"])

    return StateSpaceModel(
        lambda p: Normal(jnp.zeros(len(p["A"])), 0.0),
        transition,
        observation,
        {"sigma_w": positive, "sigma_e": positive},
    )


def _root(level: jax.Array) -> jax.Array:
    """√level, with a slope of zero in place of infinity for an empty tank."""
    return jnp.where(level > 0, jnp.sqrt(jnp.where(level > 0, level, 1)), 0)


@functools.cache
def cascaded_tanks(period: float = 4.0, height: float = 10.0) -> StateSpaceModel:
    """A pump u fills an upper tank, which drains and overflows into a lower, measured one.

    With c the levels clipped to the tanks, the flow between them is k1 √c1 + k5 c1, the outflow is
    k2 √c2 + k6 c2, the pump gives k3 u, and k4 times the upper tank's excess spills into the
    lower. The levels start at `x0`. `sigma_w` (one or two values) and `sigma_e` are the
    deviations of the process and sensor noise.

    Args:
      period: the time between observations.
      height: of the tanks.

    Returns:
      The model.

    Examples:
      >>> params = dict.fromkeys(["k1", "k2", "k3", "k4", "k5", "k6", "sigma_w", "sigma_e"], 0.05)
      >>> params, u = params | {"x0": [5.0, 5.0]}, np.full(20, 3.0)
      >>> qn.simulate(qn.models.cascaded_tanks(), params, inputs=u, key=key)[1].shape
      (20,)
    """

    def transition(p: Any, x: jax.Array, t: jax.Array, u: jax.Array) -> Normal:
        upper, lower = jnp.clip(x, 0, height)
        between = p["k1"] * _root(upper) + p["k5"] * upper
        outflow = p["k2"] * _root(lower) + p["k6"] * lower
        spill = p["k4"] * jnp.maximum(x[0] - height, 0)
        levels = [
            upper + period * (p["k3"] * u - between),
            lower + period * (between - outflow + spill),
        ]
        return Normal(jnp.stack(levels), p["sigma_w"])

    return StateSpaceModel(
        initial=lambda p: Normal(p["x0"], 0.0),
        transition=transition,
        observation=lambda p, x, t, u: Normal(jnp.clip(x[1], 0, height), p["sigma_e"]),
        constraints={"sigma_w": positive, "sigma_e": positive},
    )
