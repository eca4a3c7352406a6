"""The paper's nonlinear benchmark: `fit` against particle-smoother EM on the same data."""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report

MODEL = qn.models.nonlinear_benchmark()
TRUTH = {"a": 0.5, "b": 25.0, "c": 8.0, "d": 0.05, "q": 0.0, "r": 0.1}
FIRST_Q = 0.1
CRAMER_RAO = [0.00105, 0.238, 0.034, 0.0006]
PAPER = {
    "paper, QNGP": [
        "0.50 ± 0.0011",
        "25.0 ± 0.25",
        "8.0 ± 0.03",
        "0.05 ± 0.0006",
        "1.5e-6 ± 1.1e-5",
        "0.095 ± 0.015",
        "0",
        "–",
    ],
    "paper, EM, trapped runs removed": [
        "0.50 ± 0.0019",
        "25.0 ± 0.99",
        "7.99 ± 0.13",
        "0.05 ± 0.0026",
        "7.8e-5 ± 7.6e-5",
        "0.106 ± 0.015",
        "8",
        "–",
    ],
}


def setting(run):
    data_key, key = jax.random.split(jax.random.key(run))
    y = qn.simulate(MODEL, TRUTH, key=data_key, num_steps=100)[1]
    factors = np.random.default_rng(run).uniform(0.5, 1.5, len(TRUTH))
    start = {
        name: value * factor for (name, value), factor in zip(TRUTH.items(), factors, strict=True)
    }
    return start | {"q": FIRST_Q}, y, key


def by_fit(run, iterations):
    start, y, key = setting(run)
    with warnings.catch_warnings(action="ignore"):  # q is on its boundary
        return qn.fit(MODEL, start, y, key=key, num_particles=50, max_iterations=iterations).params


@functools.partial(jax.jit, static_argnums=3)
def smoother_em(start, y, key, iterations):
    """The model is linear in a, b, c and d, so each M step is least squares on smoothed paths."""
    forcing = jnp.cos(1.2 * jnp.arange(1, len(y)))

    def step(p, row):
        key, least_q = row
        paths = qn.smooth(MODEL, p, y, key=key, num_particles=50, num_paths=50).paths
        x, following = paths[:, :-1], paths[:, 1:].ravel()
        regressors = jnp.stack([x, x / (1 + x**2), jnp.tile(forcing, (len(x), 1))], -1).reshape(
            -1, 3
        )
        abc = jnp.linalg.solve(regressors.T @ regressors, following @ regressors)
        d = jnp.sum(paths**2 @ y) / jnp.sum(paths**4)
        q, r = (
            jnp.mean((following - regressors @ abc) ** 2),
            jnp.mean((y[None] - d * paths**2) ** 2),
        )
        return dict(zip(TRUTH, [*abc, d, jnp.maximum(q, least_q), r], strict=True)), None

    # EM stalls once q is small, so q is held above a floor that sinks slowly.
    rows = jax.random.split(key, iterations), jnp.geomspace(1, 1e-4, iterations)
    return jax.lax.scan(step, start | {"q": 1.0}, rows)[0]


def by_em(run, iterations):
    return smoother_em(*setting(run), iterations)


def main():
    args = report.options(__doc__, runs=100, skip_em=False)
    jax.config.update("jax_enable_x64", True)
    jobs = [(run, 1000) for run in range(2 if args.quick else args.runs)]
    truth, rows = np.array(list(TRUTH.values())), []
    for name, method in [("`fit`", by_fit), ("our EM", by_em)][: 1 if args.skip_em else 2]:
        began = time.perf_counter()
        found = np.array([[p[key] for key in TRUTH] for p in report.parallel(method, jobs, args)])
        trapped = ~(np.abs(found[:, :4] / truth[:4] - 1) <= 0.05).all(axis=1)
        cells = [
            f"{m:.4g} ± {s:.2g}" for m, s in zip(found.mean(0), found.std(0, ddof=1), strict=True)
        ]
        rows.append([name, *cells, trapped.sum(), time.perf_counter() - began])
        print(name, "trapped runs:", np.flatnonzero(trapped))
        print(name, "deviation over Cramér–Rao:", (found.std(0, ddof=1)[:4] / CRAMER_RAO).round(2))
    rows += [[name, *cells] for name, cells in PAPER.items()]
    rows.append(
        [
            "truth ± Cramér–Rao",
            *(f"{v:g} ± {s}" for v, s in zip(truth, CRAMER_RAO, strict=False)),
            "0",
            "0.1",
            "–",
            "–",
        ]
    )
    report.table("toy", ["", *TRUTH, "Trapped", "Seconds"], rows, args)


if __name__ == "__main__":
    main()
