"""A long record, a slow simulator, and stochastic differential equations with exact likelihoods."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import qngp_jax as qn
from benchmarks.cases.real_data import Case, read

PERIOD = 0.001  # of the EMPS record
LAG = 14  # days from a blowfly's egg to its adult
NUM_SUBSTEPS, NUM_ROWS, INTERVAL = 10, 150, 0.5  # of each differential equation


def accelerated(p, v, force, tanh=jnp.tanh):
    return v + PERIOD * (force - p["a"] * v - p["b"] * tanh(v / 0.001) - p["c"]) / p["m"]


def emps():
    data = read("emps")
    y = data["position_m"]

    def transition(p, x, t, force):
        v, push = accelerated(p, x[1], force), PERIOD * p["q"] / p["m"]
        mean = jnp.stack([x[0] + PERIOD * v, v])
        return qn.MultivariateNormal(mean, factor=push * jnp.array([[PERIOD], [1]]))

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.array([y[0], 0]), jnp.array([1e-6, 0.01])),
        transition,
        lambda p, x, t, u: qn.Normal(x[0], p["r"]),
        dict.fromkeys("mabqr", qn.positive),
    )
    start = {"m": 50.0, "a": 100.0, "b": 10.0, "c": 0.0, "q": 10.0, "r": 1e-6}
    mle = {"m": 95.613, "a": 201.84, "b": 20.562, "c": -3.176, "q": 4.182, "r": 1.824e-8}
    return Case(model, start, y, data["force_n"], None, 378_372, mle)


def blowflies():
    data = read("blowflies")
    known = np.rint(np.interp(np.arange(LAG + 1), data["day"], data["adults"])).astype(int)[::-1]

    def two_days(p, adults):
        def day(adults, draw):
            e, wear = (draw(qn.Gamma(p[name] ** -2, p[name] ** -2)) for name in ("s", "d"))
            born = draw(qn.Poisson(p["P"] * adults[LAG] * jnp.exp(-adults[LAG] / p["N0"]) * e))
            left = draw(qn.Binomial(adults[0], jnp.exp(-p["delta"] * wear)))
            return jnp.append(born + left, adults[:LAG])

        return qn.Simulator(day, adults, 2)

    start = {"P": 4.0, "delta": 0.2, "N0": 500.0, "s": 1.0, "d": 1.0, "tau": 0.1}
    model = qn.StateSpaceModel(
        lambda p: two_days(p, known),
        lambda p, adults, t, u: two_days(p, adults),
        lambda p, adults, t, u: qn.NegativeBinomial(adults[0], p["tau"] ** -2),
        dict.fromkeys(start, qn.positive),
    )
    mle = dict(zip(start, (3.284, 0.1607, 679.9, 1.351, 0.7468, 0.02665), strict=True))
    return Case(model, start, data["adults"][data["day"] >= 16], None, None, -1466, mle)


# The drift and the diffusion of each, with the true parameters and the first state.
EQUATIONS = {
    "two wells": (lambda p, x, xp: (p["a"] * x - p["b"] * x**3, p["s"]), (1, 1, 0.7, 0.3), 1),
    "sine": (lambda p, x, xp: (-p["a"] * xp.sin(x) - p["b"] * x, p["s"]), (1.5, 0.3, 1.5, 0.3), 0),
    "log logistic": (
        lambda p, x, xp: (p["a"] - p["b"] * xp.exp(x), p["s"]),
        (1, 0.5, 0.6, 0.2),
        0.5,
    ),
    "friction": (
        lambda p, x, xp: (p["a"] - p["b"] * xp.tanh(2 * x), p["s"]),
        (0.4, 1.2, 0.8, 0.2),
        0,
    ),
    "growing noise": (
        lambda p, x, xp: (p["a"] - p["b"] * x, p["s"] * xp.sqrt(1 + x**2)),
        (1, 1, 0.4, 0.2),
        1,
    ),
}


SENSORS = {"x": lambda x, xp: x, "sinh x": lambda x, xp: xp.sinh(x)}


def equation(name, seed=0, sensor=SENSORS["x"]):
    """Its `exact` is a grid filter with the same Euler steps."""
    (terms, values, first), step = EQUATIONS[name], INTERVAL / NUM_SUBSTEPS
    truth, random = dict(zip("absr", map(float, values), strict=True)), np.random.default_rng(seed)

    def moved(p, x, xp):
        drift, diffusion = terms(p, x, xp)
        return x + step * drift, diffusion * step**0.5

    x, states = first + 0.5 * random.normal(), []
    for _ in range(NUM_ROWS * NUM_SUBSTEPS):
        states.append(x)
        x = random.normal(*moved(truth, x, np))
    y = random.normal(sensor(np.array(states[::NUM_SUBSTEPS]), np), truth["r"])
    grid, width = np.linspace(min(states) - 2, max(states) + 2, 400, retstep=True)

    def exact(p):
        kernel = scipy.stats.norm.pdf(grid[None], *moved(p, grid[:, None], np)) * width
        kernel, total = np.linalg.matrix_power(kernel, NUM_SUBSTEPS), 0.0
        mass = scipy.stats.norm.pdf(grid, first, 0.5) * width
        for row in scipy.stats.norm.pdf(y[:, None], sensor(grid[None], np), p["r"]):
            total += np.log(mass @ row)
            mass = mass * row / (mass @ row) @ kernel
        return total

    def transition(p, x, t, u):
        return qn.Simulator(lambda x, draw: draw(qn.Normal(*moved(p, x, jnp))), x, NUM_SUBSTEPS)

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(float(first), 0.5),
        transition,
        lambda p, x, t, u: qn.Normal(sensor(x, jnp), p["r"]),
        {"s": qn.positive, "r": qn.positive},
    )
    start = {"a": 0.5 * truth["a"], "b": 1.5 * truth["b"], "s": 2 * truth["s"], "r": 2 * truth["r"]}
    return Case(model, start, y, None, exact, np.nan, truth)


def maximum(case):
    """Of the exact likelihood, from the truth."""
    found = scipy.optimize.minimize(
        lambda v: -case.exact(dict(zip(case.mle, [*v[:2], *np.exp(v[2:])], strict=True))),
        [case.mle["a"], case.mle["b"], np.log(case.mle["s"]), np.log(case.mle["r"])],
        method="L-BFGS-B",
    )
    return -found.fun
