"""Three real series with simulators, each written for us, for NumPy and for pypomp."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import qngp_jax as qn
from benchmarks.cases import real_data


class Case(NamedTuple):
    """`step(p, x, binomial, normal, xp)` is one of `num_steps` in an interval."""

    first: Any
    step: Any
    num_steps: int
    mean: Any  # of the observation
    concentration: float | None  # None for a Poisson observation
    y: np.ndarray  # the first is of the first state
    start: dict
    level: float  # the log-likelihood to reach
    judges: int  # particles that measure it well enough

    def renewed(self, x):
        return x | {"cases": 0 * x["cases"]} if "cases" in x else x


def influenza():
    def step(p, x, binomial, normal, xp):
        rates = {"S": p["beta"] * x["I"], "I": p["mu"], "R": 0.33247}
        ill, in_bed, up = (binomial(x[name], -xp.expm1(-rates[name] / 12)) for name in "SIR")
        return {"S": x["S"] - ill, "I": x["I"] + ill - in_bed, "R": x["R"] + in_bed - up}

    y, start = (
        np.append(np.nan, real_data.read("influenza")["B"]),
        dict(beta=0.003, mu=1.0, rho=0.8),
    )
    first, mean = lambda p: {"S": 762, "I": 1, "R": 0}, lambda p, x: p["rho"] * x["R"] + 1e-6
    return Case(first, step, 12, mean, None, y, start, -74.2, 2_000_000)


def measles():
    def step(p, x, binomial, normal, xp):
        ill = binomial(x["S"], -xp.expm1(-p["beta"] * x["I"] / 38_000 / 7))
        well = binomial(x["I"], -xp.expm1(-2 / 7))
        return {"S": x["S"] - ill, "I": x["I"] + ill - well, "cases": x["cases"] + well}

    y, start = np.append(np.nan, real_data.read("measles")["cases"]), dict(beta=5.0, rho=0.1)
    first, mean = lambda p: {"S": 23_294, "I": 1, "cases": 0}, lambda p, x: p["rho"] * x["cases"]
    return Case(first, step, 7, mean, 10.0, y, start, -104.6, 100_000)


def great_tits():
    def step(p, x, binomial, normal, xp):
        growth = p["r"] * (1 - x["N"] / p["K"]) / 52 + p["sigma"] * 52**-0.5 * normal()
        return {"N": x["N"] * (1 + growth)}

    y, start = real_data.read("great_tits")["pop"], dict(r=1.0, K=200.0, sigma=0.5, N0=150.0)
    return Case(
        lambda p: {"N": p["N0"]}, step, 52, lambda p, x: x["N"], None, y, start, -142.4, 100_000
    )


CASES = {"influenza": influenza, "measles": measles, "great tits": great_tits}


def model_of(case):
    def transition(p, x, t, u):
        def step(x, draw):
            binomial, normal = lambda *a: draw(qn.Binomial(*a)), lambda: draw(qn.Normal(0.0, 1.0))
            return case.step(p, x, binomial, normal, jnp)

        return qn.Simulator(step, case.renewed(x), case.num_steps)

    def observation(p, x, t, u):
        mean = case.mean(p, x)
        return (
            qn.NegativeBinomial(mean, case.concentration)
            if case.concentration
            else qn.Poisson(mean)
        )

    limits = {name: qn.interval(0, 1) if name == "rho" else qn.positive for name in case.start}
    return qn.StateSpaceModel(case.first, transition, observation, limits)


def numpy_log_likelihood(case, p, count, seed=0):
    """A plain bootstrap filter."""
    random, total, size = np.random.default_rng(seed), 0.0, case.concentration
    x = {name: np.full(count, value) for name, value in case.first(p).items()}
    for t, y in enumerate(case.y):
        x = case.renewed(x)
        for _ in range(case.num_steps if t else 0):
            x = case.step(p, x, random.binomial, lambda: random.normal(size=count), np)
        if np.isnan(y):
            continue
        mean = case.mean(p, x)
        terms = (
            stats.nbinom.logpmf(y, size, size / (size + mean))
            if size
            else stats.poisson.logpmf(y, mean)
        )
        total += special.logsumexp(terms) - np.log(count)
        places = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(np.cumsum(special.softmax(terms))[:-1], places)
        x = {name: values[kept] for name, values in x.items()}
    return total


def pypomp_of(case):
    """With its vectorised step and its fast, approximate binomial draws."""
    import pandas as pd
    import pypomp
    from jax.scipy import stats as densities
    from pypomp.random import fast_binomial

    def rinit(theta_, key, covars, t0):
        return {name: 1.0 * value for name, value in case.first(theta_).items()}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        keys, shape = iter(jax.random.split(key, 3)), next(iter(X_.values())).shape

        def binomial(total, chance):
            return fast_binomial(next(keys), total, jnp.broadcast_to(chance, shape))

        new = case.step(theta_, X_, binomial, lambda: jax.random.normal(key, shape), jnp)
        return new if np.isnan(case.y[0]) else {k: jnp.where(t < 0, X_[k], new[k]) for k in new}

    def dmeas(Y_, X_, theta_, covars, t):
        mean, size = case.mean(theta_, X_) + 1e-10, case.concentration
        if size:
            return densities.nbinom.logpmf(Y_["y"], size, size / (size + mean))
        return densities.poisson.logpmf(Y_["y"], mean)

    def to_est(theta):
        return {
            k: jax.scipy.special.logit(v) if k == "rho" else jnp.log(v) for k, v in theta.items()
        }

    def from_est(theta):
        return {k: jax.nn.sigmoid(v) if k == "rho" else jnp.exp(v) for k, v in theta.items()}

    names = list(case.first(case.start))
    return pypomp.Pomp(
        pd.DataFrame({"y": case.y}, index=np.arange(len(case.y), dtype=float)).dropna(),
        pypomp.PompParameters(case.start),
        names,
        0.0 if np.isnan(case.y[0]) else -1e-3,  # it needs a step before the first observation
        rinit,
        rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est=to_est, from_est=from_est),
        nstep=case.num_steps,
        accumvars=[name for name in names if name == "cases"] or None,
    )
