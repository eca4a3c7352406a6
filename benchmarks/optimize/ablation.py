"""What each part of `qngp` earns: the same runs with that part taken out."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems
from benchmarks.optimize.few_evaluations import with_a_constant_hessian, without_the_gp
from qngp_jax.optimize import average, directions
from qngp_jax.optimize.curvature import Curvature

NAMES = ["rosenbrock10", "logistic", "loud_start", "poisson_regression"]
NEAR = 100  # times the noise limit
AS_IT_IS = contextlib.nullcontext
# Options of qngp, and a patch.
VARIANTS = {
    "everything": ({}, AS_IT_IS),
    "no GP": ({}, without_the_gp),
    "a GP with a constant Hessian": ({}, with_a_constant_hessian),
    "a diagonal prior mean": (
        {},
        lambda: mock.patch.object(Curvature, "refreshed", lambda s, *_: s),
    ),
    "no limit by the distance": ({}, lambda: mock.patch.object(directions, "TRAVEL_SHARE", 1e6)),
    "no safeguards": ({"safeguards": False}, AS_IT_IS),
    "no decay": ({"decay_after": 1e9}, AS_IT_IS),
    "a fixed averaging window": ({}, lambda: mock.patch.object(average, "MOST_POWER", 2.0)),
}


def course(optimizer, sample, score, num_steps):
    """The score of the estimate after each step of a plain loop that passes the values."""

    def step(carry, key):
        x, state = carry
        value, gradient = sample(x, key)
        update, state = optimizer.update(gradient, state, x, value=value)
        return (x + update, state), score(qn.averaged_params(state))

    def run(x, key):
        return jax.lax.scan(step, (x, optimizer.init(x)), jax.random.split(key, num_steps))[1]

    return jax.jit(run)


def steps_until(is_there):
    return np.median(np.where(is_there.any(axis=1), is_there.argmax(axis=1) + 1, np.inf))


def row(label, num_seeds):
    (options, patch), cells = VARIANTS[label], []
    optimizer, keys = qn.qngp(**options), [jax.random.key(seed) for seed in range(num_seeds)]
    with patch():
        for name in NAMES:
            problem = problems.ALL[name]()
            run = course(optimizer, problem.sample, problem.score, problems.BUDGET)
            pairs = map(jax.random.split, keys)
            scores = np.nan_to_num([run(problem.start(a), b) for a, b in pairs], nan=np.inf)
            found = steps_until(scores < NEAR), np.median(scores[:, -1])
            cells.append(" / ".join(map(report.cell, found)))
        exact = jax.value_and_grad(problems.rosenbrock_loss)
        run = course(optimizer, lambda x, _: exact(x), lambda x: jnp.linalg.norm(exact(x)[1]), 600)
        slopes = np.array([run(0.5 * jax.random.normal(key, (10,)), key) for key in keys])
    return [label, *cells, steps_until(slopes < 1e-5)]


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    jobs = [("everything", 1)] if args.quick else [(label, 20) for label in VARIANTS]
    report.table("ablation", ["", *NAMES, "Without noise"], report.parallel(row, jobs, args), args)


if __name__ == "__main__":
    main()
