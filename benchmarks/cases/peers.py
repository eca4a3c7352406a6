"""Two models written for each of the other particle libraries, resampling at every step."""

import cuthbert
import cuthbert.smc.particle_filter
import cuthbertlib.resampling
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import particles
import pypomp
import scipy.stats
import smcx
from jax.scipy.stats import norm


def pypomp_volatility(params, y):
    def rinit(theta_, key, covars, t0):
        return {"x": theta_["sigma"] / jnp.sqrt(1 - theta_["phi"] ** 2) * jax.random.normal(key)}

    @pypomp.vectorized  # its fastest form: one key for all the particles
    def rproc(X_, theta_, key, covars, t, dt):
        noise = jax.random.normal(key, X_["x"].shape)
        return {"x": theta_["phi"] * X_["x"] + theta_["sigma"] * noise}

    def dmeas(Y_, X_, theta_, covars, t):
        return norm.logpdf(Y_["y0"], 0, theta_["beta"] * jnp.exp(X_["x"] / 2))

    def to_free(p):
        return {
            "phi": 2 * jnp.arctanh(p["phi"]),
            "sigma": jnp.log(p["sigma"]),
            "beta": jnp.log(p["beta"]),
        }

    def from_free(p):
        return {
            "phi": jnp.tanh(p["phi"] / 2),
            "sigma": jnp.exp(p["sigma"]),
            "beta": jnp.exp(p["beta"]),
        }

    return _pomp(params, y, ["x"], rinit, rproc, dmeas, pypomp.ParTrans(to_free, from_free))


def pypomp_four_states(params, y):
    states = [f"x{i}" for i in range(4)]

    def rinit(theta_, key, covars, t0):
        return dict(zip(states, jax.random.normal(key, (4,)), strict=True))

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        bent = [jnp.tanh(X_[name]) for name in states]
        noise = jax.random.normal(key, (4, *bent[0].shape))
        return {
            name: sum(theta_[f"A{i}{j}"] * bent[j] for j in range(4)) + theta_[f"q{i}"] * noise[i]
            for i, name in enumerate(states)
        }

    def dmeas(Y_, X_, theta_, covars, t):
        means = [sum(theta_[f"C{i}{j}"] * X_[f"x{j}"] for j in range(4)) for i in range(4)]
        return sum(norm.logpdf(Y_[f"y{i}"], means[i], theta_[f"r{i}"]) for i in range(4))

    scalars = {
        name + "".join(map(str, index)): value
        for name, array in params.items()
        for index, value in np.ndenumerate(array)
    }
    return _pomp(scalars, y, states, rinit, rproc, dmeas, pypomp.ParTrans())


def _pomp(params, y, states, rinit, rproc, dmeas, transform):
    table = pd.DataFrame(np.asarray(y), np.arange(1.0, len(y) + 1)).add_prefix("y")
    theta = pypomp.PompParameters({name: float(value) for name, value in params.items()})
    return pypomp.Pomp(
        ys=table,
        theta=theta,
        statenames=states,
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=transform,
        nstep=1,
    )


def pypomp_likelihood(pomp, count):
    """The log-likelihood as a function of (parameters, key), and the parameters."""
    struct = pomp.to_struct()
    free = pomp.par_trans.to_est(pomp.theta.params(as_list=True)[0])
    vector = jnp.array([free[name] for name in pomp.canonical_param_names])
    return lambda v, key: -pypomp.functional.mop(struct, v[None], count, 0.97, key[None])[0], vector


def _pieces(model, params):
    """Draws and densities for one particle, in plain JAX."""

    def draw(normal, key):
        return jnp.atleast_1d(normal.loc + normal.scale * jax.random.normal(key, normal.loc.shape))

    shape = model.initial(params).loc.shape

    def log_density(y, x):
        normal = model.observation(params, x.reshape(shape), 0, None)
        return jnp.sum(norm.logpdf(y, normal.loc, normal.scale))

    return (
        lambda key: draw(model.initial(params), key),
        lambda key, x: draw(model.transition(params, x.reshape(shape), 0, None), key),
        log_density,
    )


def cuthbert_likelihood(model, params, y, key, count):
    start, move, log_density = _pieces(model, params)
    resampling = cuthbertlib.resampling
    built = cuthbert.smc.particle_filter.build_filter(
        start,
        lambda key, x, _: move(key, x),
        lambda _, x, y: log_density(y, x),
        count,
        resampling.autodiff.stop_gradient_decorator(resampling.systematic.resampling),
    )
    first, rest = jax.random.split(key)
    states = cuthbert.filter(
        built, jnp.asarray(y), init_state=built.init_prepare(key=first), key=rest
    )
    return states.log_normalizing_constant[-1]


def smcx_likelihood(model, params, y, key, count):
    start, move, log_density = _pieces(model, params)
    return smcx.bootstrap_filter(
        key,
        lambda key, n: jax.vmap(start)(jax.random.split(key, n)),
        move,
        log_density,
        jnp.asarray(y).reshape(len(y), -1),
        count,
        resampling_threshold=1.1,
        store_history=False,
    ).marginal_loglik


def particles_likelihood(p, y, count):
    y, random = np.asarray(y), np.random.default_rng(0)

    class Volatility(particles.FeynmanKac):
        def M0(self, count):
            return random.normal(0, p["sigma"] / np.sqrt(1 - p["phi"] ** 2), count)

        def M(self, t, x):
            return p["phi"] * x + p["sigma"] * random.standard_normal(len(x))

        def logG(self, t, before, x):
            return scipy.stats.norm.logpdf(y[t], 0, p["beta"] * np.exp(x / 2))

    class FourStates(particles.FeynmanKac):
        def M0(self, count):
            return random.standard_normal((count, 4))

        def M(self, t, x):
            return np.tanh(x) @ p["A"].T + p["q"] * random.standard_normal(x.shape)

        def logG(self, t, before, x):
            return scipy.stats.norm.logpdf(y[t], x @ p["C"].T, p["r"]).sum(axis=1)

    kind = Volatility if "phi" in p else FourStates
    run = particles.SMC(fk=kind(T=len(y)), N=count, ESSrmin=1.0, collect="off")
    run.run()
    return run.logLt
