"""Hundreds of default fits from poor starts, in float32, each held against the exact likelihood."""

import functools
import re
import time
import warnings

import jax
import numpy as np
from scipy import optimize, special

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases.real_data import curvature
from benchmarks.cases.trust_cases import KINDS

SHORT = 0.1  # of the local maximum, which makes "converged" false
FLAT = 0.01  # a curvature in logarithms and logits: a standard error of ten


@functools.cache
def kind_and_model(name):
    kind = KINDS[name]()
    constraints = {key: qn.interval(*ends) for key, ends in kind.limits.items()}
    constraints, *maps = kind.arrays or (constraints, dict, dict)
    return kind, qn.StateSpaceModel(*kind.functions, constraints, random=kind.random), *maps


def to_free(kind, params):
    def one(value, low=None, high=None):
        if low is None:
            return value
        with np.errstate(divide="ignore"):
            free = np.log(value - low) - (np.log(high - value) if high < np.inf else 0)
        return np.clip(free, -30, 30)

    return np.array([one(float(params[k]), *kind.limits.get(k, ())) for k in kind.truth])


def from_free(kind, point):
    def one(free, low=None, high=None):
        if low is None:
            return free
        return low + ((high - low) * special.expit(free) if high < np.inf else np.exp(free))

    return {k: one(v, *kind.limits.get(k, ())) for k, v in zip(kind.truth, point, strict=True)}


def problem(name, seed):
    """Data and a start, which is up to e² times off, or for a free parameter up to its own size."""
    kind, model, packed, _ = kind_and_model(name)
    random, ys, us = np.random.default_rng([seed, *name.encode()]), [], []
    for _ in range(kind.num_series):
        u, key = kind.inputs(random, kind.num_steps), jax.random.key(random.integers(2**31))
        y = qn.simulate(model, packed(kind.truth), key=key, num_steps=kind.num_steps, inputs=u)[1]
        ys.append(np.where(random.random(y.shape) < kind.gaps, np.nan, np.asarray(y, float)))
        us.append(u)
    reach = np.array([2 if key in kind.limits else abs(value) for key, value in kind.truth.items()])
    while True:
        start = from_free(kind, to_free(kind, kind.truth) + random.uniform(-reach, reach))
        if kind.is_valid(start):
            return ys, us, start


def judged(kind, ys, us, estimate):
    """Shortfalls from the local maximum and from that near the truth, and the least curvature."""

    def loss(point):
        with np.errstate(all="ignore"):
            params = from_free(kind, point)
            total = sum(kind.exact(params, y, u) for y, u in zip(ys, us, strict=True))
        return -total if np.isfinite(total) else 1e10

    point, truth = to_free(kind, estimate), to_free(kind, kind.truth)
    # A slope vanishes towards a bound, so a second climb begins well inside.
    inside = np.where(
        [k in kind.limits for k in kind.truth], point.clip(truth - 3, truth + 3), point
    )
    starts = [point] if (inside == point).all() else [point, inside]
    *tops, best = (optimize.minimize(loss, x, options={"gtol": 2e-3}) for x in (*starts, truth))
    top = min(tops, key=lambda found: found.fun)
    information = curvature(loss, top.x)
    # A plateau is no excuse if a proper maximum lies higher.
    higher = curvature(loss, best.x) if best.fun < top.fun - SHORT else information
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.diag(np.linalg.pinv(information)))
    return {
        "short": loss(point) - top.fun,
        "below_best": top.fun - best.fun,
        "least": max(np.linalg.eigvalsh(matrix)[0] for matrix in (information, higher)),
    }, (top.x, errors)


def fitted(name, seed, ys, us, start):
    kind, model, packed, _ = kind_and_model(name)
    y, u = (ys, None if us[0] is None else us) if kind.num_series > 1 else (ys[0], us[0])
    with warnings.catch_warnings(action="ignore"):
        return qn.fit(model, packed(start), y, inputs=u, key=jax.random.key(seed))


def one_run(name, seed):
    kind, *_, unpacked = kind_and_model(name)
    (ys, us, start), began = problem(name, seed), time.time()
    try:
        fit = fitted(name, seed, ys, us, start)
    except ValueError as error:
        return {"converged": False, "warnings": [str(error)], "method": "none"}
    seconds, trees = time.time() - began, (fit.params, fit.stderr, *fit.intervals())
    estimate, errors, lower, upper = (jax.tree.map(float, unpacked(tree)) for tree in trees)
    truth = min(
        filter(None, [kind.truth, kind.mirror]),
        key=lambda truth: np.abs(to_free(kind, truth) - to_free(kind, estimate)).sum(),
    )
    found, (top, exact_errors) = judged(kind, ys, us, estimate)
    truth, lower, upper = (to_free(kind, params) for params in (truth, lower, upper))
    has_error = np.isfinite([errors[key] for key in kind.truth])
    return found | {
        "converged": fit.converged,
        "warnings": fit.warnings,
        "covers": ((lower < truth) & (truth < upper))[has_error].tolist(),
        "exactly_covers": (np.abs(top - truth) < 1.96 * exact_errors)[has_error].tolist(),
        "widths": ((upper - lower) / (3.92 * exact_errors))[has_error].tolist(),
        "method": fit.method,
        "seconds": seconds,
        "estimate": estimate,
    }


def runs_of(name, seeds, store):
    return [report.remembered(store, (name, i), lambda i=i: one_run(name, i)) for i in seeds]


def is_falsely_converged(run):
    return run["converged"] and run["short"] > SHORT


def is_falsely_unidentified(run):
    return any("Not identifiable" in text for text in run["warnings"]) and run["least"] > FLAT


def row(name, runs):
    covers, exactly_covers, widths = (
        np.array([item for run in runs for item in run.get(field, [])])
        for field in ("covers", "exactly_covers", "widths")
    )
    return [
        name,
        len(runs),
        sum(map(is_falsely_converged, runs)),
        sum(map(is_falsely_unidentified, runs)),
        sum(not run["converged"] for run in runs),
        sum(run["converged"] and run["below_best"] > SHORT for run in runs),
        f"{max((run['short'] for run in runs if run['converged']), default=0):.3f}",
        f"{np.mean(covers):.1%} of {len(covers):,}",
        f"{np.mean(exactly_covers):.1%}",
        f"{np.nanmedian(np.abs(widths - 1)):.1%}",
    ]


def main():
    args = report.options(__doc__, runs=25, first=0, only="", store=report.store("trust"))
    seeds = range(args.first, args.first + (1 if args.quick else args.runs))
    names, store = list(KINDS)[:: -5 if args.quick else -1], None if args.quick else args.store
    names = [name for name in names if re.search(args.only, name)]
    # In halves, so that the slowest kind keeps two cores busy.
    jobs = [(name, seeds[half::2], store) for name in names for half in (0, 1)]
    halves = report.parallel(runs_of, jobs, args)
    found = [first + second for first, second in zip(halves[::2], halves[1::2], strict=True)][::-1]
    rows = [
        [*row(name, runs), ", ".join(sorted({run["method"] for run in runs}))]
        for name, runs in zip(names[::-1], found, strict=True)
    ]
    header = [
        *("Kind", "Fits", 'False "converged"', 'False "not identifiable"', "Failures"),
        *("At a lower maximum", "Worst shortfall", "Coverage", "With the exact likelihood"),
        *("Median error of a width", "Methods"),
    ]
    report.table("trust", header, [*rows, [*row("**all**", sum(found, [])), ""]], args)


if __name__ == "__main__":
    main()
