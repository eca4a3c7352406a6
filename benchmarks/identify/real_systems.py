"""A long record, a slow simulator, differential equations, and errors under the wrong noise."""

import contextlib
import pkgutil
import re
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.signal
import scipy.stats

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import long_and_slow, real_data
from benchmarks.cases.long_and_slow import LAG, PERIOD


def fitted(case, seed=0):
    start = time.perf_counter()
    fit = qn.fit(case.model, case.start, case.y, inputs=case.inputs, key=jax.random.key(seed))
    return fit, time.perf_counter() - start


def plain_extended(case):
    """An extended Kalman filter under L-BFGS-B, with errors from differences of its gradient."""
    names, began = list(case.start), time.perf_counter()

    def loss(free):
        p = {name: free[i] if name == "c" else jnp.exp(free[i]) for i, name in enumerate(names)}
        push = PERIOD * p["q"] / p["m"] * jnp.array([PERIOD, 1])

        def moved(x, force):
            v = long_and_slow.accelerated(p, x[1], force)
            return jnp.stack([x[0] + PERIOD * v, v])

        def step(belief, row):
            (x, cov), (y, force) = belief, row
            spread, gap = cov[0, 0] + p["r"] ** 2, y - x[0]
            x, cov = x + cov[0] * gap / spread, cov - jnp.outer(cov[0], cov[0]) / spread
            slopes = jax.jacfwd(moved)(x, force)
            cov = slopes @ cov @ slopes.T + jnp.outer(push, push)
            return (moved(x, force), cov), (gap**2 / spread + jnp.log(2 * np.pi * spread)) / 2

        first = jnp.array([case.y[0], 0]), jnp.diag(jnp.array([1e-12, 1e-4]))
        return jax.lax.scan(step, first, (case.y, case.inputs))[1].sum()

    both = jax.jit(jax.value_and_grad(loss))
    start = [value if name == "c" else np.log(value) for name, value in case.start.items()]
    found = scipy.optimize.minimize(both, start, jac=True, method="L-BFGS-B")
    jax.block_until_ready([both(found.x + d) for d in 1e-4 * np.vstack([np.eye(6), -np.eye(6)])])
    return -found.fun, time.perf_counter() - began


def plain_iterated(case, count=1000, passes=200):
    """Seconds for iterated filtering of the blowflies, in NumPy."""
    data, random, began = real_data.read("blowflies"), np.random.default_rng(0), time.perf_counter()
    known = np.rint(np.interp(np.arange(LAG + 1), data["day"], data["adults"])).astype(int)[::-1]
    swarm = np.tile(np.log(list(case.start.values())), (count, 1))
    for scale in 0.03 * 0.1 ** np.linspace(0, 1, passes):
        adults = np.tile(known, (count, 1))
        for y in case.y:
            swarm = random.normal(swarm, scale)
            fertility, delta, crowd, s, d, tau = np.exp(swarm).T
            for _ in range(2):
                e, wear = random.gamma(s**-2, s**2), random.gamma(d**-2, d**2)
                born = random.poisson(
                    fertility * adults[:, LAG] * np.exp(-adults[:, LAG] / crowd) * e
                )
                left = random.binomial(adults[:, 0], np.exp(-delta * wear))
                adults = np.column_stack([born + left, adults[:, :LAG]])
            heights = scipy.stats.nbinom.logpmf(y, tau**-2, 1 / (1 + tau**2 * adults[:, 0] + 1e-12))
            below = np.cumsum(np.exp(heights - heights.max()))
            chosen = np.searchsorted(
                below, (np.arange(count) + random.random()) / count * below[-1]
            )
            swarm, adults = swarm[chosen], adults[chosen]
    return time.perf_counter() - began


def emps(args):
    case, rows = long_and_slow.emps(), []
    for is_double in (True, False):
        jax.clear_caches()
        with jax.enable_x64(is_double):
            fit, seconds = fitted(long_and_slow.emps())
        found = (f"{float(fit.params[name]):.2f}" for name in "mabc")
        rows.append(
            [f"`fit`, float{32 << is_double}", f"{fit.log_likelihood:,.0f}", *found, seconds]
        )
    with jax.enable_x64():
        value, seconds = plain_extended(case)
    rows.append(["plain extended Kalman filter", f"{value:,.0f}", *"––––", seconds])
    header = "", "Log-likelihood", "Mass", "Viscous", "Coulomb", "Offset", "Seconds"
    report.table("emps", header, rows, args)


def blowflies(args):
    case, rows = long_and_slow.blowflies(), []
    plain = plain_iterated(case, passes=2 if args.quick else 200)
    for seed in range(1 if args.quick else 5):
        fit, seconds = fitted(case, seed)
        value = f"{fit.log_likelihood:.1f} ± {fit.log_likelihood_error:.1f}"
        has_errors = np.isfinite(jax.tree.leaves(fit.stderr)).sum()
        rows.append([seed, fit.converged, value, f"{has_errors} of 6", seconds, seconds / plain])
        print(rows[-1], fit.warnings, flush=True)
    header = "Key", "Converged", "Log-likelihood", "Errors", "Seconds", "÷ iterated filtering's"
    report.table("blowflies", header, rows, args)


def equations(args):
    unit, rows = fitted(real_data.gbpusd())[1], []
    for name in list(long_and_slow.EQUATIONS)[: 1 if args.quick else None]:
        fit, seconds = fitted(case := long_and_slow.equation(name))
        short = long_and_slow.maximum(case) - case.exact(jax.tree.map(float, fit.params))
        rows.append([name, fit.method, fit.converged, f"{short:.3f}", seconds, seconds / unit])
    header = "Equation", "Method", "Converged", "Shortfall", "Seconds", "÷ gbpusd's first fit"
    report.table("equations", header, rows, args)


def overheads(args):
    """The share of a second fit that goes on its filter and its score, and not on its estimate."""
    cases = {"gbpusd": real_data.gbpusd(), "polio": real_data.polio()}
    cases |= {name: long_and_slow.equation(name) for name in ("sine", "two wells")}
    rows, spent = [], []

    def timed(function):
        def call(*arguments):
            began = time.perf_counter()
            found = function(*arguments)
            spent.append(time.perf_counter() - began)
            return found

        return call

    with contextlib.ExitStack() as stack:
        for name in ("search.moves.replicate", "search.tuning.refinement", "phases._wrong_scores"):
            path = f"qngp_jax.identify.{name}"
            stack.enter_context(mock.patch(path, timed(pkgutil.resolve_name(path))))
        for name, case in list(cases.items())[: 1 if args.quick else None]:
            fitted(case)
            spent.clear()
            rows.append([name, seconds := fitted(case)[1], f"{sum(spent) / seconds:.0%}"])
    report.table("overheads", ["Series", "Seconds", "Choosing, audits and noise"], rows, args)


def robust(args):
    """A first-order system with an input, whose model has white, normal noise."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(p["a"] * x + p["b"] * u, 0.0),
        lambda p, x, t, u: qn.Normal(x, p["r"]),
        {"a": qn.interval(-1, 1), "r": qn.positive},
    )
    noises = {
        "autocorrelated, 0.8": lambda r: (
            0.6 * scipy.signal.lfilter([1], [1, -0.8], r.normal(size=500))
        ),
        "Student's t, 5": lambda r: 0.6**0.5 * r.standard_t(5, 500),
    }
    truth, rows = {"a": 0.7, "b": 1.0, "r": 1.0}, []
    for name, noise in noises.items():
        covers = {True: [], "robust": []}
        for seed in range(3 if args.quick else 200):
            random = np.random.default_rng(seed)
            u = scipy.signal.lfilter([0.7], [1, -0.7], random.normal(size=500))
            y = scipy.signal.lfilter([0, 1], [1, -0.7], u) + noise(random)
            for kind, found in covers.items():
                fit = qn.fit(model, truth, y, inputs=u, key=jax.random.key(seed), stderr=kind)
                lower, upper = fit.intervals()
                found.append([lower[key] < value < upper[key] for key, value in truth.items()])
        shares = (" / ".join(f"{x:.1%}" for x in np.mean(own, axis=0)) for own in covers.values())
        rows.append([name, *shares])
    report.table("robust", ["Noise", "Usual errors: a / b / r", "Robust errors"], rows, args)


def main():
    args = report.options(__doc__, only="")
    warnings.simplefilter("ignore")
    for study in (equations, overheads, emps, robust, blowflies):
        if re.search(args.only, study.__name__):
            study(args)


if __name__ == "__main__":
    main()
