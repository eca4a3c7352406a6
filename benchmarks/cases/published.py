"""Published fits of real data. Those with an exact likelihood have it here in NumPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import scipy.stats

import qngp_jax as qn
from benchmarks.cases import real_data
from benchmarks.cases.real_data import Case, read

VAGUE = 1e5


def nile_vague():
    """All 100 rows, from a first state of which next to nothing is known."""
    case, y = real_data.nile(), read("nile")["volume"]
    model = dataclasses.replace(case.model, initial=lambda p: qn.Normal(0.0, VAGUE))

    def exact(p):
        mean, variance, total = 0.0, VAGUE**2, 0.0
        for value in y:
            spread = variance + p["r"]
            total += scipy.stats.norm.logpdf(value, mean, spread**0.5)
            mean += variance / spread * (value - mean)
            variance = variance * p["r"] / spread + p["q"]
        return total

    return case._replace(model=model, y=y, exact=exact, maximum=exact(case.mle))


def _stationary(matrix, xp):
    size = len(matrix)
    return xp.linalg.solve((xp.eye(size) - matrix + 1).T, xp.ones(size))


def earthquakes(num_states=2):
    y = read("earthquakes")["count"]
    model = qn.StateSpaceModel(
        lambda p: qn.Categorical(_stationary(p["P"], jnp)),
        lambda p, x, t, u: qn.Categorical(p["P"][x]),
        lambda p, x, t, u: qn.Poisson(p["rate"][x]),
        {"P": qn.simplex, "rate": qn.positive},
    )

    def exact(p):
        mass, total = _stationary(p["P"], np), 0.0
        for row in scipy.stats.poisson.pmf(y[:, None], p["rate"][None]):
            total += np.log(mass @ row)
            mass = mass * row / (mass @ row) @ p["P"]
        return total

    rates, stay, maximum = {2: ([15, 25], 0.9, -342.3183), 3: ([10, 20, 30], 0.8, -329.4603)}[
        num_states
    ]
    matrix = np.where(np.eye(num_states), stay, (1 - stay) / (num_states - 1))
    return Case(model, {"P": matrix, "rate": np.array(rates, float)}, y, None, exact, maximum, {})


def albacore():
    """A surplus-production model. Its exact likelihood is that for s = 0."""
    data = read("albacore")
    y, catch = np.log(data["cpue"]), data["catch"]

    def transition(p, x, t, u):
        stock = jnp.exp(x)
        return qn.Normal(jnp.log(stock + p["r"] * stock * (1 - stock) - u / p["K"]), p["s"])

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, p["s"]),
        transition,
        lambda p, x, t, u: qn.Normal(jnp.log(p["q"] * p["K"]) + x, p["tau"]),
        dict.fromkeys(["r", "K", "q", "s", "tau"], qn.positive),
    )

    def exact(p):
        stocks = [1.0]
        for caught in catch[:-1]:
            stocks.append(stocks[-1] * (1 + p["r"] * (1 - stocks[-1])) - caught / p["K"])
        return scipy.stats.norm.logpdf(
            y, np.log(p["q"] * p["K"] * np.array(stocks)), p["tau"]
        ).sum()

    start = {"r": 0.3, "K": 280.0, "q": 0.25, "s": 0.05, "tau": 0.1}
    mle = {"r": 0.320, "K": 243.4, "q": 0.264, "tau": 0.110}
    return Case(model, start, y, catch, exact, 18.056, mle)


def theta_logistic():
    def transition(p, x, t, u):
        growth = p["r"] * (1 - jnp.exp(p["theta"] * (x - jnp.log(p["K"]))))
        return qn.Normal(x + growth, jnp.sqrt(p["Q"]))

    start = {"K": np.exp(6), "Q": 1.0, "R": 1.0, "r": 1.0, "theta": 1.0}
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(3.0, 1.0),
        transition,
        lambda p, x, t, u: qn.Normal(x, jnp.sqrt(p["R"])),
        dict.fromkeys(start, qn.positive),
    )
    logs = {"K": 6.725, "Q": -4.750, "R": -3.189, "r": -2.603, "theta": 0.763}  # TMB's
    mle = {name: np.exp(value) for name, value in logs.items()}
    return Case(model, start, read("theta_logistic")["y"], None, None, np.nan, mle)


def three_currencies():
    data = read("three_currencies")

    def observation(p, h, t, u):
        rows = jnp.eye(3).at[np.tril_indices(3, -1)].set(p["o"])
        scales = jnp.exp((p["mu"] + h) / 2) / jnp.linalg.norm(rows, axis=1)
        return qn.MultivariateNormal(0.0, factor=scales[:, None] * rows)

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, jnp.exp(p["log_sigma"]) / jnp.sqrt(1 - p["phi"] ** 2)),
        lambda p, h, t, u: qn.Normal(p["phi"] * h, jnp.exp(p["log_sigma"])),
        observation,
        {"phi": qn.interval(-1, 1)},
    )
    start = {"log_sigma": -1.7, "mu": -0.5, "o": 0.0, "phi": 0.97}
    mle = {  # TMB's
        "log_sigma": np.array([-1.449, -1.629, -1.318]),
        "mu": np.array([-0.945, -0.876, -1.314]),
        "o": np.array([-1.365, -1.161, 0.780]),
        "phi": np.array([0.949, 0.938, 0.938]),
    }
    y = np.column_stack([data[name] for name in data.dtype.names])
    start = {name: np.full(3, value) for name, value in start.items()}
    return Case(model, start, y, None, None, np.nan, mle)
