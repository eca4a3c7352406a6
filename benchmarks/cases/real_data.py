"""Four real series with their models, and a grid filter that gives exact likelihoods."""

import os
import pathlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import qngp_jax as qn

DEFAULT_FOLDER = pathlib.Path(__file__).resolve().parents[3] / "shared" / "data"
FOLDER = pathlib.Path(os.environ.get("QNGP_DATA", DEFAULT_FOLDER))


def read(name):
    return np.genfromtxt(FOLDER / f"{name}.csv", delimiter=",", names=True)


class Case(NamedTuple):
    model: qn.StateSpaceModel
    start: dict
    y: np.ndarray
    inputs: Any
    exact: Any  # the log-likelihood as a function of the parameters, in NumPy
    maximum: float
    mle: dict


def grid_log_likelihood(phi, sigma, log_density, num_steps, points=300):
    """For a stationary AR(1) state; `log_density(t, grid)` is that of y[t]."""
    deviation = sigma / np.sqrt(1 - phi**2)
    points = max(points, int(13 * min(deviation / sigma, 60)))  # to resolve one step's noise
    grid, width = np.linspace(-8 * deviation, 8 * deviation, points, retstep=True)
    moves = scipy.stats.norm.pdf(grid[None, :], phi * grid[:, None], sigma) * width
    mass, total = scipy.stats.norm.pdf(grid, 0, deviation) * width, 0.0
    for row in np.exp(log_density(np.arange(num_steps)[:, None], grid[None, :])):
        mass = mass * row
        total += np.log(mass.sum())
        mass = mass / mass.sum() @ moves
    return total


def _autoregressive(observation, **constraints):
    base = qn.models.stochastic_volatility()
    constraints |= {"phi": qn.interval(-1, 1), "sigma": qn.positive}
    return qn.StateSpaceModel(base.initial, base.transition, observation, constraints)


def volatility_log_likelihood(p, y):
    def log_density(t, x):
        return scipy.stats.norm.logpdf(y[t], 0, p["beta"] * np.exp(x / 2))

    return grid_log_likelihood(p["phi"], p["sigma"], log_density, len(y))


def gbpusd():
    y = read("gbpusd")["return_pct_demeaned"]
    return Case(
        qn.models.stochastic_volatility(),
        {"phi": 0.5, "sigma": 0.5, "beta": 1.0},
        y,
        None,
        lambda p: volatility_log_likelihood(p, y),
        -918.651,
        {"phi": 0.9741, "sigma": 0.1715, "beta": 0.6315},
    )


def nile():
    y = read("nile")["volume"][1:]
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(1120.0, jnp.sqrt(p["q"] + p["r"])),
        lambda p, x, t, u: qn.Normal(x, jnp.sqrt(p["q"])),
        lambda p, x, t, u: qn.Normal(x, jnp.sqrt(p["r"])),
        {"q": qn.positive, "r": qn.positive},
    )

    def exact(p):
        steps = np.arange(1, len(y) + 1)
        covariance = p["r"] * (1 + np.eye(len(y))) + p["q"] * np.minimum.outer(steps, steps)
        return scipy.stats.multivariate_normal.logpdf(y - 1120, cov=covariance)

    start, mle = {"q": 1000.0, "r": 1000.0}, {"q": 1469.1, "r": 15099.0}
    return Case(model, start, y, None, exact, -632.546, mle)


def polio():
    y = read("polio")["cases"]
    t = np.arange(1, len(y) + 1)
    waves = [f(2 * np.pi * t / months) for months in (12, 6) for f in (np.cos, np.sin)]
    z = np.column_stack([np.ones(len(y)), t / 1000, *waves])

    def exact(p):
        def log_density(t, x):
            return scipy.stats.poisson.logpmf(y[t], np.exp((z @ p["b"])[t] + x))

        return grid_log_likelihood(p["phi"], p["sigma"], log_density, len(y))

    return Case(
        _autoregressive(lambda p, x, t, u: qn.Poisson(jnp.exp(u @ p["b"] + x))),
        {"b": np.zeros(6), "phi": 0.3, "sigma": 1.0},
        y,
        z,
        exact,
        -248.254,
        {
            "b": np.array([0.238, -3.746, 0.161, -0.480, 0.414, -0.011]),
            "phi": 0.661,
            "sigma": 0.523,
        },
    )


def varve():
    y = read("varve")["thickness"]

    def exact(p):
        def log_density(t, x):
            return scipy.stats.gamma.logpdf(y[t], p["alpha"], scale=np.exp(x) / p["beta"])

        return grid_log_likelihood(p["phi"], p["sigma"], log_density, len(y))

    return Case(
        _autoregressive(
            lambda p, x, t, u: qn.Gamma(p["alpha"], p["beta"] * jnp.exp(-x)),
            alpha=qn.positive,
            beta=qn.positive,
        ),
        {"phi": 0.5, "sigma": 0.5, "alpha": 1.0, "beta": 1.0},
        y,
        None,
        exact,
        -2414.963,
        {"phi": 0.9535, "sigma": 0.1464, "alpha": 6.273, "beta": 0.2569},
    )


CASES = {"gbpusd": gbpusd, "nile": nile, "polio": polio, "varve": varve}


def shortfall(case, params):
    value = case.exact(jax.tree.map(lambda leaf: np.asarray(leaf, float), params))
    # A value above the maximum means that the grid has failed, far from the estimate.
    return case.maximum - value if value < case.maximum + 0.01 else np.inf


def curvature(function, point, step=0.01):
    """By second differences, with one step for all coordinates or one for each."""
    steps = step * np.eye(len(point))

    def across(a, b):
        return (function(point + a + b) - function(point + a - b)) / (4 * a.sum() * b.sum())

    return np.array([[across(a, b) + across(-a, b) for b in steps] for a in steps])


def exact_standard_errors(case, step=1e-3):
    """From second differences of the exact log-likelihood, in flattened order."""
    leaves, structure = jax.tree.flatten(case.mle)
    centre = np.hstack(leaves)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def at(point):
        pieces = map(np.reshape, np.split(point, ends), map(np.shape, leaves))
        return case.exact(jax.tree.unflatten(structure, pieces))

    hessian = curvature(at, centre, step * np.maximum(np.abs(centre), 0.1))
    return np.sqrt(np.diag(np.linalg.inv(-hessian)))
