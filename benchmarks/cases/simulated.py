"""Simulated models whose states the bootstrap filter cannot follow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn


class Study(NamedTuple):
    model: qn.StateSpaceModel
    truth: dict
    start: dict
    draw: Any  # from a key to the observations


def _study(model, truth, noises, num_steps):
    """The start is 30% off, and has three times the noise."""
    start = {name: value * (3 if name in noises else 0.7) for name, value in truth.items()}
    return Study(
        model, truth, start, lambda key: qn.simulate(model, truth, key=key, num_steps=num_steps)[1]
    )


@functools.cache
def counts(size=10):
    """Poisson counts on a ring of log rates."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(size), 0.5),
        lambda p, x, t, u: qn.Normal(p["own"] * x + p["next"] * jnp.roll(x, -1), p["sigma"]),
        lambda p, x, t, u: qn.Poisson(p["rate"] * jnp.exp(x)),
        {"sigma": qn.positive, "rate": qn.positive},
    )
    return _study(model, {"own": 0.6, "next": 0.3, "rate": 20.0, "sigma": 0.3}, ["sigma"], 200)


@functools.cache
def pendulum():
    """A sharp sensor of the angle, with noise in the velocity alone."""

    def transition(p, x, t, u):
        angle, velocity = x
        velocity -= 0.1 * (p["gravity"] * jnp.sin(angle) + p["damping"] * velocity)
        return qn.Normal(jnp.stack([angle + 0.1 * velocity, velocity]), jnp.stack([0, p["push"]]))

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.array([1.0, 0.0]), 0.3),
        transition,
        lambda p, x, t, u: qn.Normal(x[0], p["sensor"]),
        {"push": qn.positive, "sensor": qn.positive},
    )
    truth = {"damping": 0.2, "gravity": 9.8, "push": 0.2, "sensor": 0.005}
    return _study(model, truth, ["push", "sensor"], 500)


@functools.cache
def lorenz96(size=20):
    """Chaos, with every second state seen."""

    def transition(p, x, t, u, h=0.05):
        def slope(x):
            return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]

        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        return qn.Normal(x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c)), p["process"])

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.full(size, 2.3), 1.0),
        transition,
        lambda p, x, t, u: qn.Normal(x[::2], p["sensor"]),
        {"process": qn.positive, "sensor": qn.positive},
    )
    truth = {"forcing": 8.0, "process": 0.1, "sensor": 0.5}
    return _study(model, truth, ["process", "sensor"], 200)


@functools.cache
def crash():
    """1,900 daily returns, one of which is a fall of ten deviations."""
    model, truth = qn.models.stochastic_volatility(), {"beta": 1.0, "phi": 0.97, "sigma": 0.15}

    def draw(key):
        x, y = qn.simulate(model, truth, key=key, num_steps=1900)
        return y.at[1200].set(-10 * jnp.maximum(y.std(), jnp.exp(x[1200] / 2)))

    return Study(model, truth, {"beta": 1.0, "phi": 0.5, "sigma": 0.5}, draw)


@functools.cache
def seasonal():
    """Monthly counts with a wandering level, and eleven seasonal states that have no noise."""

    def transition(p, x, t, u):
        mean = jnp.concatenate([x[:1], -x[1:].sum(keepdims=True), x[1:-1]])
        return qn.Normal(mean, jnp.zeros(12).at[0].set(p["sigma"]))

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, jnp.array([0.1] + 11 * [0.3])),
        transition,
        lambda p, x, t, u: qn.Poisson(p["rate"] * jnp.exp(x[0] + x[1])),
        {"sigma": qn.positive, "rate": qn.positive},
    )
    return _study(model, {"rate": 15.0, "sigma": 0.05}, ["sigma"], 192)


@functools.cache
def random_effects():
    """Counts from 40 subjects, each with a constant effect of its own beside an AR(1) state."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(
            0.0, jnp.stack([p["spread"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)])
        ),
        lambda p, x, t, u: qn.Normal(
            jnp.stack([x[0], p["phi"] * x[1]]), jnp.stack([0, p["sigma"]])
        ),
        lambda p, x, t, u: qn.Poisson(p["rate"] * jnp.exp(x.sum())),
        {"phi": qn.interval(-1, 1)} | dict.fromkeys(["rate", "sigma", "spread"], qn.positive),
    )
    truth = {"phi": 0.6, "rate": 8.0, "sigma": 0.3, "spread": 0.7}
    study = _study(model, truth, ["sigma", "spread"], 25)
    return study._replace(
        draw=lambda key: list(np.asarray(jax.vmap(study.draw)(jax.random.split(key, 40))))
    )
