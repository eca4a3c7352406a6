"""Seventeen kinds of model, each with its exact log-likelihood in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

import qngp_jax as qn

POSITIVE, SHARE, STABLE = (0, np.inf), (0, 1), (-1, 1)


class Kind(NamedTuple):
    functions: tuple  # initial, transition and observation
    truth: dict
    limits: dict
    exact: Callable  # of the parameters, one series and its inputs
    num_steps: int
    inputs: Callable = lambda random, count: None
    num_series: int = 1
    gaps: float = 0.0  # the share of the observations that is missing
    mirror: dict | None = None  # the truth with the regimes relabelled
    # For a model that takes arrays: its constraints, and the maps from named numbers and back.
    arrays: Any = None
    is_valid: Callable = lambda p: True  # beyond the limits of each number
    random: Callable | None = None


def kalman(y, mean, covariance, step, observe, noise):
    """`step(t)` gives the matrix, the shift and the covariance of a transition."""
    total = 0.0
    for t, row in enumerate(y.reshape(len(y), -1)):
        for i in np.flatnonzero(~np.isnan(row)):
            pull, gap = covariance @ observe[i], row[i] - observe[i] @ mean
            variance = observe[i] @ pull + noise**2
            total -= (np.log(2 * np.pi * variance) + gap**2 / variance) / 2
            mean = mean + pull * gap / variance
            covariance = covariance - np.outer(pull, pull) / variance
        matrix, shift, added = step(t)
        mean, covariance = matrix @ mean + shift, matrix @ covariance @ matrix.T + added
    return total


def forward(first, moves, densities):
    mass, total = first, 0.0
    for row in np.where(np.isnan(densities), 1, densities):
        mass = mass * row
        total += np.log(mass.sum())
        mass = mass / mass.sum() @ moves
    return total


def on_grid(reach, first, mean, scale, density):
    """For a scalar state with normal noise, on cells between ±`reach` that meet at zero."""
    x = reach * (np.arange(240) - 119.5) / 120
    laws = [(x - first[0]) / first[1], (x - mean(x)[:, None]) / scale]
    start, moves = (special.softmax(-(z**2) / 2, axis=-1) for z in laws)
    return forward(start, moves, density(x))


def autoregressive(observation, density, truth, limits, num_steps, **others):
    """A stationary AR(1) state. `density(p, y, u, x)` has the axes (time, state)."""

    def exact(p, y, u):
        spread, column = p["sigma"] / np.sqrt(1 - p["phi"] ** 2), y[:, None]
        law = (0, spread), lambda x: p["phi"] * x, p["sigma"]
        return on_grid(7 * spread, *law, lambda x: density(p, column, u, x))

    base, limits = qn.models.stochastic_volatility(), limits | {"phi": STABLE, "sigma": POSITIVE}
    functions = base.initial, base.transition, observation
    return Kind(functions, truth, limits, exact, num_steps, **others)


def _seen_in_noise(p, x, t, u):
    return qn.Normal(x, p["r"])


def _one(value):
    return np.full((1, 1), value)


def local_level():
    def exact(p, y, u):
        step = _one(1.0), 0, _one(p["q"] ** 2)
        return kalman(y, np.full(1, 1e3), _one(1e4), lambda t: step, _one(1.0), p["r"])

    functions = lambda p: qn.Normal(1e3, 100.0), lambda p, x, t, u: qn.Normal(x, p["q"])
    limits = {"q": POSITIVE, "r": POSITIVE}
    return Kind((*functions, _seen_in_noise), {"q": 40.0, "r": 120.0}, limits, exact, 200)


def second_order():
    def transition(p, x, t, u):
        new = p["a1"] * x[0] + p["a2"] * x[1] + p["b"] * u
        return qn.Normal(jnp.stack([new, x[0]]), jnp.stack([p["q"], 0.0]))

    def exact(p, y, u):
        matrix, added = np.array([[p["a1"], p["a2"]], [1, 0]]), np.diag([p["q"] ** 2, 0])
        shifts = np.outer(u, [p["b"], 0])
        first = np.zeros(2), np.eye(2)
        return kalman(y, *first, lambda t: (matrix, shifts[t], added), np.eye(1, 2), p["r"])

    return Kind(
        (
            lambda p: qn.Normal(jnp.zeros(2), 1.0),
            transition,
            lambda p, x, *_: qn.Normal(x[0], p["r"]),
        ),
        {"a1": 1.2, "a2": -0.6, "b": 0.5, "q": 0.4, "r": 0.5},
        {"q": POSITIVE, "r": POSITIVE},
        exact,
        200,
        lambda random, count: random.normal(size=count),
        gaps=0.15,
    )


def correlated_pair():
    def packed(p):
        covariance = np.array([[p["v1"], p["c"]], [p["c"], p["v2"]]])
        return {"a": p["a"], "r": p["r"], "Q": covariance}

    def unpacked(p):
        return {"a": p["a"], "r": p["r"], "v1": p["Q"][0, 0], "v2": p["Q"][1, 1], "c": p["Q"][1, 0]}

    def is_valid(p):
        return p["c"] ** 2 < p["v1"] * p["v2"]

    def exact(p, y, u):
        if not is_valid(p):
            return -np.inf
        step = p["a"] * np.eye(2), 0, packed(p)["Q"]
        return kalman(y, np.zeros(2), np.eye(2), lambda t: step, np.eye(2), p["r"])

    return Kind(
        (
            lambda p: qn.Normal(jnp.zeros(2), 1.0),
            lambda p, x, t, u: qn.MultivariateNormal(p["a"] * x, p["Q"]),
            _seen_in_noise,
        ),
        {"a": 0.8, "r": 0.7, "v1": 0.5, "v2": 1.0, "c": 0.3},
        {"a": STABLE, "r": POSITIVE, "v1": POSITIVE, "v2": POSITIVE},
        exact,
        150,
        gaps=0.1,
        arrays=(
            {"a": qn.interval(-1, 1), "r": qn.positive, "Q": qn.positive_definite},
            packed,
            unpacked,
        ),
        is_valid=is_valid,
    )


def irregular_times():
    def law(p, interval, xp):
        kept = xp.exp(-p["k"] * interval)
        return kept, (1 - kept) * p["level"], -(p["s"] ** 2) * xp.expm1(-2 * p["k"] * interval)

    def transition(p, x, t, u):
        kept, shift, variance = law(p, u, jnp)
        return qn.Normal(kept * x + shift, variance=variance)

    def exact(p, y, u):
        rows = np.transpose(law(p, u, np)).reshape(-1, 3, 1, 1)
        first = np.full(1, p["level"]), _one(p["s"] ** 2)
        return kalman(y, *first, lambda t: (rows[t, 0], rows[t, 1, 0], rows[t, 2]), _one(1), p["r"])

    return Kind(
        (lambda p: qn.Normal(p["level"], p["s"]), transition, _seen_in_noise),
        {"k": 0.3, "level": 5.0, "s": 1.0, "r": 0.4},
        dict.fromkeys(("k", "s", "r"), POSITIVE),
        exact,
        200,
        lambda random, count: np.round(random.exponential(size=count), 1),
    )


def two_regimes(observation, density, pairs, limits):
    """`pairs` has each parameter's values in the two regimes."""
    pairs = pairs | {"stay": (0.9, 0.8)}

    def packed(p):
        arrays = {name: np.array([p[f"{name}0"], p[f"{name}1"]]) for name in pairs}
        first, second = arrays.pop("stay")
        return arrays | {"P": np.array([[first, 1 - first], [1 - second, second]])}

    def unpacked(p):
        p = p | {"stay": np.diag(p["P"])}
        return {f"{name}{k}": p[name][k] for name in pairs for k in (0, 1)}

    def exact(p, y, u):
        return forward(np.full(2, 0.5), packed(p)["P"], density(packed(p), y[:, None]))

    constraints = {name: qn.interval(*ends) for name, ends in limits.items()} | {"P": qn.simplex}
    return Kind(
        (
            lambda p: qn.Categorical([0.5, 0.5]),
            lambda p, k, *_: qn.Categorical(p["P"][k]),
            observation,
        ),
        {f"{name}{k}": pair[k] for name, pair in pairs.items() for k in (0, 1)},
        {f"{name}{k}": ends for name, ends in (limits | {"stay": SHARE}).items() for k in (0, 1)},
        exact,
        300,
        mirror={f"{name}{k}": pair[1 - k] for name, pair in pairs.items() for k in (0, 1)},
        arrays=(constraints, packed, unpacked),
    )


def regimes_of_counts():
    return two_regimes(
        lambda p, k, t, u: qn.Poisson(p["rate"][k]),
        lambda p, y: stats.poisson.pmf(y, p["rate"]),
        {"rate": (3.0, 9.0)},
        {"rate": POSITIVE},
    )


def regimes_of_returns():
    return two_regimes(
        lambda p, k, t, u: qn.Normal(p["mean"][k], p["scale"][k]),
        lambda p, y: stats.norm.pdf(y, p["mean"], p["scale"]),
        {"mean": (1.0, -1.0), "scale": (0.7, 2.0)},
        {"scale": POSITIVE},
    )


def counts():
    return autoregressive(
        lambda p, x, t, u: qn.Poisson(p["rate"] * jnp.exp(p["b"] * u + x)),
        lambda p, y, u, x: stats.poisson.pmf(y, p["rate"] * np.exp(p["b"] * u[:, None] + x)),
        {"phi": 0.6, "sigma": 0.5, "rate": 5.0, "b": 0.3},
        {"rate": POSITIVE},
        200,
        inputs=lambda random, count: random.normal(size=count),
    )


def volatility():
    return autoregressive(
        qn.models.stochastic_volatility().observation,
        lambda p, y, u, x: stats.norm.pdf(y, 0, p["beta"] * np.exp(x / 2)),
        {"phi": 0.9, "sigma": 0.5, "beta": 0.01},
        {"beta": POSITIVE},
        400,
    )


def outliers():
    return autoregressive(
        lambda p, x, t, u: qn.StudentT(3.0, x, p["r"]),
        lambda p, y, u, x: stats.t.pdf(y, 3, x, p["r"]),
        {"phi": 0.85, "sigma": 0.5, "r": 0.6},
        {"r": POSITIVE},
        200,
    )


def panel_of_trials():
    return autoregressive(
        lambda p, x, t, u: qn.Binomial(10, 1 / (1 + jnp.exp(-p["level"] - x))),
        lambda p, y, u, x: stats.binom.pmf(y, 10, special.expit(p["level"] + x)),
        {"phi": 0.7, "sigma": 0.7, "level": -0.5},
        {},
        25,
        num_series=8,
    )


def _nonlinear(mean, observation, density, reach, *others):
    def exact(p, y, u):
        law = (0, 0.5), lambda x: mean(p, x, np), p["sigma"]
        return on_grid(reach, *law, lambda x: density(p, y[:, None], x))

    functions = (
        lambda p: qn.Normal(0.0, 0.5),
        lambda p, x, *_: qn.Normal(mean(p, x, jnp), p["sigma"]),
    )
    truth, limits, num_steps = others
    return Kind((*functions, observation), truth, limits | {"sigma": POSITIVE}, exact, num_steps)


def ricker():
    return _nonlinear(
        lambda p, x, xp: x + p["r"] * (1 - xp.exp(x)),
        lambda p, x, t, u: qn.Poisson(p["K"] * jnp.exp(x)),
        lambda p, y, x: stats.poisson.pmf(y, p["K"] * np.exp(x)),
        4.0,
        {"r": 0.6, "K": 30.0, "sigma": 0.3},
        {"r": POSITIVE, "K": POSITIVE},
        120,
    )


def threshold():
    return _nonlinear(
        lambda p, x, xp: p["phi"] * x + xp.where(x > 0, p["push"], -p["push"]),
        lambda p, x, t, u: qn.Normal(x, 0.5),
        lambda p, y, x: stats.norm.pdf(y, x, 0.5),
        7.0,
        {"phi": 0.3, "push": 0.6, "sigma": 0.8},
        {"phi": STABLE},
        150,
    )


def births_and_deaths():
    def transition(p, x, t, u):
        def step(x, draw):
            return draw(qn.Binomial(x, p["survival"])) + draw(qn.Poisson(p["arrivals"]))

        return qn.Simulator(step, x)

    def exact(p, y, u):
        n = np.arange(80)
        survivors = stats.binom.pmf(n, n[:, None], p["survival"])
        moves = survivors @ stats.poisson.pmf(n - n[:, None], p["arrivals"])
        return forward(stats.poisson.pmf(n, 10), moves, stats.norm.pdf(y[:, None], n, p["r"]))

    return Kind(
        (lambda p: qn.Poisson(10.0), transition, _seen_in_noise),
        {"survival": 0.8, "arrivals": 2.0, "r": 2.0},
        {"survival": SHARE, "arrivals": POSITIVE, "r": POSITIVE},
        exact,
        120,
    )


def growth_without_noise():
    def grown(p, x, xp):
        return p["K"] * x / (x + (p["K"] - x) * xp.exp(-p["growth"]))

    def exact(p, y, u):
        x = p["K"] / (1 + (p["K"] / p["first"] - 1) * np.exp(-p["growth"] * np.arange(len(y))))
        return stats.norm.logpdf(y, x, p["r"]).sum()

    return Kind(
        (
            lambda p: qn.Normal(p["first"], 0.0),
            lambda p, x, t, u: qn.Normal(grown(p, x, jnp), 0.0),
            _seen_in_noise,
        ),
        {"first": 20.0, "growth": 0.1, "K": 500.0, "r": 20.0},
        dict.fromkeys(("first", "growth", "K", "r"), POSITIVE),
        exact,
        80,
    )


def trend_and_season():
    model = qn.components.model(qn.components.trend() + qn.components.seasonal(4))
    truth = {"sigma_level": 0.5, "sigma_slope": 0.1, "sigma_seasonal": 0.3, "sigma_noise": 0.7}
    matrix = linalg.block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])

    def exact(p, y, u):
        added = np.diag([*(p[name] ** 2 for name in list(truth)[:3]), 0, 0])
        first, seen = (np.zeros(5), 1e6 * np.eye(5)), np.array([[1.0, 0, 1, 0, 0]])
        return kalman(y, *first, lambda t: (matrix, 0, added), seen, p["sigma_noise"])

    functions = model.initial, model.transition, model.observation
    return Kind(functions, truth, dict.fromkeys(truth, POSITIVE), exact, 160, gaps=0.05)


def switching_noise():
    """Its reference merges histories that agree in their last six regimes."""

    def scale(p, regime, xp):
        return p["q"] * xp.where(regime == 1, 1 + p["more"], 1)

    def exact(p, y, u):
        moves, total = np.array([[p["stay"], 1 - p["stay"]], [1 - p["stay"], p["stay"]]]), 0.0
        weights, means, variances = np.full(2, 0.5), np.zeros(2), np.ones(2)
        for value in y:
            spread, gap = variances + p["r"] ** 2, value - means
            weights = (
                weights * np.exp(-(gap**2) / spread / 2) / np.sqrt(2 * np.pi * spread) + 1e-300
            )
            total, weights = total + np.log(weights.sum()), weights / weights.sum()
            means, variances = means + variances / spread * gap, variances * p["r"] ** 2 / spread
            if len(weights) == 64:
                shares = weights.reshape(2, -1) / (weights := weights.reshape(2, -1).sum(axis=0))
                each, means = means.reshape(2, -1), (shares * means.reshape(2, -1)).sum(axis=0)
                variances = (shares * (variances.reshape(2, -1) + (each - means) ** 2)).sum(axis=0)
            regimes = np.arange(len(weights)) % 2
            variances = np.repeat(0.64 * variances + scale(p, regimes, np) ** 2, 2)
            weights, means = (weights[:, None] * moves[regimes]).ravel(), np.repeat(0.8 * means, 2)
        return total

    def transition(p, x, t, u):
        chances = jnp.where(jnp.arange(2) == x["regime"], p["stay"], 1 - p["stay"])
        level = qn.Normal(0.8 * x["level"], scale(p, x["regime"], jnp))
        return {"level": level, "regime": qn.Categorical(chances)}

    functions = (
        lambda p: {"level": qn.Normal(0.0, 1.0), "regime": qn.Categorical([0.5, 0.5])},
        transition,
        lambda p, x, t, u: qn.Normal(x["level"], p["r"]),
    )
    truth = {"q": 0.5, "more": 3.0, "r": 0.4, "stay": 0.95}
    return Kind(functions, truth, dict.fromkeys(truth, POSITIVE) | {"stay": SHARE}, exact, 200)


def subjects():
    def exact(p, y, u):
        lags = np.abs(np.subtract.outer(*[np.arange(len(y))] * 2))
        covariance = p["omega"] ** 2 + p["q"] ** 2 * 0.6**lags + p["r"] ** 2 * (lags == 0)
        squares = (y - p["mu"]) @ np.linalg.solve(covariance, y - p["mu"])
        return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    functions = (
        lambda p: qn.Normal(0.0, p["q"]),
        lambda p, x, t, u: qn.Normal(0.6 * x, 0.8 * p["q"]),
        lambda p, x, t, u: qn.Normal(x + p["own"], p["r"]),
    )
    truth, limits = {"mu": 2.0, "omega": 1.0, "q": 0.8, "r": 0.5}, ("omega", "q", "r")
    kind = Kind(functions, truth, dict.fromkeys(limits, POSITIVE), exact, 8, num_series=40)
    return kind._replace(random=lambda p: {"own": qn.Normal(p["mu"], p["omega"])})


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        *(local_level, second_order, correlated_pair, irregular_times),
        *(regimes_of_counts, regimes_of_returns, growth_without_noise),
        *(counts, volatility, outliers, panel_of_trials, ricker, threshold, births_and_deaths),
        *(trend_and_season, switching_noise, subjects),
    )
}
