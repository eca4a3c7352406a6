"""Posteriors against quadrature, beside NumPyro's NUTS, and by simulation-based calibration."""

import itertools
import re
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as laws
from scipy import special, stats

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import published, real_data

KEY = jax.random.key(0)
STEADY = laws.TransformedDistribution(laws.Beta(20, 1.5), laws.transforms.AffineTransform(-1, 2))
VOLATILITY = {"phi": STEADY, "sigma": laws.HalfNormal(1.0), "beta": laws.LogNormal(0.0, 1.0)}
COUNTS = {"phi": laws.Uniform(-1, 1), "sigma": laws.HalfNormal(1.0), "b": laws.Normal(0.0, 5.0)}


def fitted(case, **options):
    return qn.fit(case.model, case.start, case.y, inputs=case.inputs, key=KEY, **options)


def against_a_grid(case, prior, axes):
    """`axes` are even in an unconstrained coordinate, so their spacings are the cells' widths."""
    held, names = [name for name in case.start if name not in axes], list(axes)
    post = fitted(case, fixed=held).posterior(prior)
    points = np.array(list(itertools.product(*axes.values())))
    cells = np.prod(list(itertools.product(*map(np.gradient, axes.values()))), axis=1)
    heights = np.log(cells) + [case.exact(dict(zip(names, row, strict=True))) for row in points]
    heights += sum(np.asarray(prior[name].log_prob(points[:, i])) for i, name in enumerate(names))
    weights = special.softmax(heights)
    stds = np.sqrt(weights @ (points - (means := weights @ points)) ** 2)
    found = np.array([(post.mean[name], post.std[name]) for name in names])
    errors = np.abs(found[:, 0] - means) / stds, np.abs(found[:, 1] / stds - 1)
    gap = post.log_evidence - special.logsumexp(heights)
    return post.converged, f"{errors[0].max():.3f}", f"{errors[1].max():.1%}", f"{gap:+.3f}"


def short_walk(y):
    def exact(p):
        steps = np.arange(1, len(y) + 1)
        covariance = p["r"] * (1 + np.eye(len(y))) + p["q"] * np.minimum.outer(steps, steps)
        return stats.multivariate_normal.logpdf(y - 1120, cov=covariance)

    return real_data.nile()._replace(y=y, exact=exact)


def albacore():
    """With its two deviations free. The grid of states follows the path that has no noise."""
    case, z = published.albacore(), np.linspace(-14, 14, 85)
    held = {name: case.mle[name] for name in ("r", "K", "q")}

    def moved(x, catch):
        stock = np.exp(x)
        return np.log(np.maximum(stock + held["r"] * stock * (1 - stock) - catch / held["K"], 1e-9))

    def exact(p):
        centre, total, mass = 0.0, 0.0, special.softmax(-(z**2) / 2)
        for y, catch in zip(case.y, case.inputs, strict=True):
            x, centre = centre + p["s"] * z, moved(centre, catch)
            mass = mass * stats.norm.pdf(y, np.log(held["q"] * held["K"]) + x, p["tau"]) + 1e-300
            gaps = z[None] + (centre - moved(x, catch))[:, None] / p["s"]
            total += np.log(mass.sum())
            mass = mass / mass.sum() @ np.exp(-(gaps**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
        return total

    prior = {"s": laws.HalfNormal(0.1), "tau": laws.HalfNormal(0.3)}
    axes = {"s": np.geomspace(1e-4, 0.2, 40), "tau": np.geomspace(0.03, 0.3, 30)}
    return case._replace(start=case.start | held, exact=exact), prior, axes


def grids(args):
    nile, wide = real_data.nile(), dict.fromkeys("qr", laws.Exponential(1e-4))
    variances = {"q": np.geomspace(0.05, 3e5, 60), "r": np.geomspace(10, 3e5, 80)}
    cases = {
        "nile": (nile, wide, variances),
        "its first 20 rows": (short_walk(nile.y[:20]), wide, variances),
        "albacore": albacore(),
    }
    if not args.quick:
        axes = {"phi": 1 - np.geomspace(0.16, 2.5e-4, 15), "sigma": np.geomspace(0.08, 0.42, 9)}
        cases["gbpusd"] = (
            real_data.gbpusd(),
            VOLATILITY,
            axes | {"beta": np.geomspace(0.1, 10, 51)},
        )
    rows = [[name, *against_a_grid(*given)] for name, given in cases.items()]
    header = "Data", "Converged", "Means, in deviations", "Deviations", "Log evidence"
    report.table("posterior-grids", header, rows, args)


def by_nuts(case, prior):
    """With the states as standard normal shocks. Gives the least effective size."""

    def model():
        p = {
            name: numpyro.sample(name, law.expand(np.shape(case.start[name])))
            for name, law in prior.items()
        }
        shocks = p["sigma"] * numpyro.sample("z", laws.Normal().expand([len(case.y)]))
        shocks = shocks.at[0].divide(jnp.sqrt(1 - p["phi"] ** 2))
        x = jax.lax.scan(lambda x, e: (p["phi"] * x + e,) * 2, 0.0, shocks)[1]
        if case.inputs is None:
            return numpyro.sample("y", laws.Normal(0, p["beta"] * jnp.exp(x / 2)), obs=case.y)
        return numpyro.sample("y", laws.Poisson(jnp.exp(case.inputs @ p["b"] + x)), obs=case.y)

    start = numpyro.infer.init_to_value(values=case.mle | {"z": jnp.zeros(len(case.y))})
    sizes = {"num_warmup": 1000, "num_samples": 2000, "progress_bar": False}
    chain = numpyro.infer.MCMC(numpyro.infer.NUTS(model, init_strategy=start), **sizes)
    chain.run(KEY)
    draws = chain.get_samples(group_by_chain=True)
    return min(numpyro.diagnostics.effective_sample_size(draws[name]).min() for name in prior)


def race(args):
    rows = []
    for name, prior in (("gbpusd", VOLATILITY), ("polio", COUNTS))[args.quick :]:
        case, times = real_data.CASES[name](), [time.perf_counter()]
        fit = fitted(case)
        times.append(time.perf_counter())
        ours = fit.posterior(prior).ess
        times.append(time.perf_counter())
        theirs = by_nuts(case, prior)
        fitting, drawing, nuts = np.diff([*times, time.perf_counter()])
        rates = ours / drawing, ours / (fitting + drawing), theirs / nuts
        rows.append([name, *rates, f"{rates[0] / rates[2]:.2g} / {rates[1] / rates[2]:.2g}"])
    header = "Series", "`posterior`", "With the fit", "NUTS", "Times as many"
    report.table("posterior-race", header, rows, args)


def _deaths(p, n, t, u):
    return qn.Simulator(lambda n, draw: draw(qn.Binomial(n, p["a"])) + draw(qn.Poisson(p["b"])), n)


CALIBRATED = {
    "linear": (
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(p["a"] * x, p["b"]),
        lambda p, x, t, u: qn.Normal(x, 1.0),
    ),
    "counts": (
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(p["a"] * x, p["b"] / 4),
        lambda p, x, t, u: qn.Poisson(3 * jnp.exp(x)),
    ),
    "simulator": (lambda p: qn.Poisson(4.0), _deaths, lambda p, n, t, u: qn.Poisson(n + 0.5)),
}


def ranks_of(name, seeds, store):
    model = qn.StateSpaceModel(*CALIBRATED[name], {"a": qn.interval(0, 1), "b": qn.positive})
    prior = {"a": laws.Beta(3.0, 3.0), "b": laws.Gamma(4.0, 2.0)}

    def one(seed):
        random, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
        truth, count = (
            {"a": random.beta(3, 3), "b": random.gamma(4, 0.5)},
            128 * (name == "simulator"),
        )
        y = qn.simulate(model, truth, key=keys[0], num_steps=20)[1]
        options = {"key": keys[1], "log_prior": prior, "num_particles": count or None}
        with warnings.catch_warnings(action="ignore"):
            post = qn.fit(model, {"a": 0.5, "b": 2.0}, y, **options).posterior(prior, 200)
        return [*(float(np.mean(post.draws[key] < truth[key])) for key in truth), post.converged]

    return [report.remembered(store, (name, seed), lambda seed=seed: one(seed)) for seed in seeds]


def calibration(args):
    seeds, store = (range(4), None) if args.quick else (range(200), report.store("calibration"))
    jobs = [(name, seeds[half::2], store) for name in CALIBRATED for half in (0, 1)]
    halves, rows = report.parallel(ranks_of, jobs, args), []
    for i, name in enumerate(CALIBRATED):
        *ranks, converged = np.array(halves[2 * i] + halves[2 * i + 1]).T
        chances = (stats.kstest(own, "uniform").pvalue for own in ranks)
        rows.append([name, f"{converged.sum():.0f} of {len(seeds)}", *chances])
    report.table("calibration", ["Model", "Converged", "p, for a", "For b"], rows, args)


def main():
    args = report.options(__doc__, only="")
    warnings.simplefilter("ignore")
    for study in (race, grids, calibration):
        if re.search(args.only, study.__name__):
            study(args)


if __name__ == "__main__":
    main()
