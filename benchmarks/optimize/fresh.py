"""`qngp` with its defaults against tuned Adam, and `minimize`'s verdicts, on 208 drawn problems."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import rivals
from benchmarks.cases.fresh_problems import KINDS

BUDGET = 2000
RATES = 10 ** np.arange(-4, 1.1, 0.5)
NUM_RUNS = 3
FALSE_BEYOND = 10.0  # times the excess loss that a converged run states


def lowest_near(kind):
    """The least score that L-BFGS finds from a point, on all the data and in float64."""
    both = jax.jit(jax.value_and_grad(kind.score))

    @jax.enable_x64()
    def lowest(params, data):
        params, data = jax.tree.map(
            lambda a: jnp.asarray(a, float if a.dtype.kind == "f" else int), (params, data)
        )
        start, unravel = ravel_pytree(params)
        unravel, ravel = jax.jit(unravel), jax.jit(lambda tree: ravel_pytree(tree)[0])

        def fun(x):
            value, gradient = both(unravel(x), data)
            return float(value), np.asarray(ravel(gradient))

        method, limits = ("BFGS", {}) if len(start) <= 160 else ("L-BFGS-B", {"ftol": 1e-14})
        with np.errstate(all="ignore"):
            options = {"maxiter": 300, "gtol": 1e-9} | limits
            found = scipy.optimize.minimize(fun, start, jac=True, method=method, options=options)
        return fun(start)[0], np.nanmin([found.fun, fun(start)[0]])

    return lowest


def runs_of(name, size, seeds):
    kind, lowest, optimizer = KINDS[name], lowest_near(KINDS[name]), qn.qngp()

    def runner(build):
        @jax.jit
        def run(start, data, key, rate):
            found = rivals.trained(
                build(rate), lambda p, k: kind.loss(p, data, k), start, key, BUDGET
            )
            return jnp.nan_to_num(kind.score(found, data), nan=jnp.inf), found

        return run

    ours, adam = runner(lambda _: optimizer), runner(lambda r: rivals.RIVALS["Adam"](r, BUDGET))
    minimized = jax.jit(
        lambda start, data, key: qn.minimize(lambda p, k: kind.loss(p, data, k), start, key=key)
    )
    found = []
    for seed in seeds:
        start, data = jax.device_put(kind.problem(size, seed))
        trial, *keys = jax.random.split(jax.random.key(seed), 1 + NUM_RUNS)
        best = sorted(RATES, key=lambda rate: adam(start, data, trial, rate)[0])[:2]
        tuned = min(np.median([adam(start, data, key, rate)[0] for key in keys]) for rate in best)
        scores = [float(ours(start, data, key, 0.0)[0]) for key in keys]
        result = minimized(start, data, trial)
        height, floor = lowest(result.params, data)
        rounding = 1e-6 * abs(floor)
        is_false = (
            result.converged and height - floor > FALSE_BEYOND * result.excess_loss + rounding
        )
        floor = min(floor, tuned, *scores) - rounding
        ratio = (np.median(scores) - floor) / (tuned - floor + 1e-30)
        is_above = max(*scores, height) > kind.score(start, data)
        found.append([ratio, is_above, bool(result.converged), bool(is_false)])
        print(name, size, seed, *map(report.cell, found[-1]), int(result.status), flush=True)
    return np.array(found, float)


def row(name, runs):
    ratios, counts = runs[:, 0], runs[:, 1:].sum(axis=0).astype(int)
    return [
        name,
        len(runs),
        int(np.sum(ratios <= 1)),
        int(np.sum(ratios <= 2)),
        np.median(ratios),
        *counts,
    ]


def main():
    args = report.options(__doc__, first_seed=0)
    seeds = range(args.first_seed, args.first_seed + (1 if args.quick else 4))
    jobs = [(name, size, seeds) for name, kind in KINDS.items() for size in kind.sizes]
    found = report.parallel(runs_of, jobs[: 4 if args.quick else None], args)
    by_kind = np.reshape(found, (-1, 4 * len(seeds), 4))
    rows = [*map(row, KINDS, by_kind), row("all", np.concatenate(found))]
    header = ["Kind", "Problems", "As good as Adam", "Within twice", "Excess ÷ Adam's, median"]
    report.table("fresh", [*header, "Above the start", "Converged", "Falsely"], rows, args)


if __name__ == "__main__":
    main()
