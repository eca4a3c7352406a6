"""The excess loss after 25, 50 and 100 evaluations, as a multiple of the noise limit."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems
from qngp_jax.hessian import local

BUDGETS = [25, 50, 100]


def without_the_gp():
    """Steps follow the prior mean alone."""
    return mock.patch.object(local, "newton_step", lambda _, gram, radius: -jnp.eye(len(gram))[-1])


def with_a_constant_hessian():
    """The kernel keeps its constant and loses the part that varies."""
    return mock.patch.object(local, "_amplitude", lambda *_: 0.0)


def by_minimize(problem, optimizer):
    def run(start, key, budget):
        options = {"max_evaluations": budget, "has_gradient": True, "optimizer": optimizer}
        return qn.minimize(problem.sample, start, key=key, **options).params

    return run


def in_a_loop(problem, optimizer):
    update, sample = jax.jit(optimizer.update), jax.jit(problem.sample)

    def run(x, key, budget):
        state = optimizer.init(x)
        for own in jax.random.split(key, budget):
            value, gradient = sample(x, own)
            step, state = update(gradient, state, x, value=value)
            x += step
        return qn.averaged_params(state)

    return run


WAYS = {
    "`minimize`": (by_minimize, contextlib.nullcontext),
    "`qngp()` given values": (in_a_loop, contextlib.nullcontext),
    "Constant Hessian": (by_minimize, with_a_constant_hessian),
    "No GP": (by_minimize, without_the_gp),
}


def scores(way, names, num_seeds):
    """For each problem and budget, the geometric mean over the seeds."""
    (runner, patch), optimizer, found = WAYS[way], qn.qngp(), []
    with patch():
        for name in names:
            problem = problems.FEW_EVALUATIONS[name]()
            run, each = runner(problem, optimizer), []
            for seed in range(num_seeds):
                start_key, key = jax.random.split(jax.random.key(seed))
                each.append([problem.score(run(problem.start(start_key), key, k)) for k in BUDGETS])
            each = np.nan_to_num(np.abs(each), nan=1e6) * BUDGETS / problems.BUDGET
            found.append(scipy.stats.gmean(each))
    return found


def main():
    args = report.options(__doc__, seeds=20)
    jax.config.update("jax_enable_x64", True)
    names = list(problems.FEW_EVALUATIONS)[: 1 if args.quick else None]
    jobs = [(way, names, args.seeds) for way in WAYS]
    found = np.stack(report.parallel(scores, jobs, args), axis=1)
    named = [*zip(names, found, strict=True), ("geometric mean", scipy.stats.gmean(found))]
    rows = [[name, *(" / ".join(map(report.cell, cell)) for cell in row)] for name, row in named]
    report.table("few-evaluations", ["25 / 50 / 100 evaluations", *WAYS], rows, args)


if __name__ == "__main__":
    main()
