"""What each part of `qngp` earns: the same runs with one part taken out."""

import contextlib
import importlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems
from benchmarks.optimize import optimiser
from qngp_jax.optimize.frame import Frame

PROBLEMS = ["rosenbrock10", "logistic", "loud_start", "poisson_regression"]


def prior_alone(state, gradient, _):
    return state.frame.user_steps(state.frame.gradients(gradient))


def constant_prior(moments, sample, age, frame, trusted):
    return moments, Frame.from_root(jnp.eye(len(sample.position))), 1.0


def last_iterate(average, x, *_):
    return average._replace(params=x)


# Options of qngp, and replacements within qngp_jax.optimize.
VARIANTS = {
    "everything": ({}, {}),
    "no learned prior mean": ({}, {"calibration.learn_dense": constant_prior}),
    "no faster forgetting": ({}, {"trend.SURPRISE_THRESHOLD": 1e30}),
    "no softening where unexplored": ({}, {"trend.SILENT_FALL": 1.0}),
    "no Student-t weights": ({}, {"noise.DEGREES_OF_FREEDOM": 1e30}),
    "no safeguards": ({"safeguards": False}, {}),
    "no decay": ({}, {"clock.DECAY_POWER": 0.0}),
    "no drift test": ({}, {"clock.DRIFT_THRESHOLD": 1e30}),
    "no allowance for softening": ({}, {"calibration.allow_for_softening": lambda clock, _: clock}),
    "no averaging": ({}, {"dense.update_average": last_iterate}),
}
OF_THE_GP = {
    "the GP": ({}, {}),
    "without its variance": ({}, {"local.DOUBT": 0.0}),
    "with secant observations": ({"observation": "secant"}, {}),
    "no GP": ({}, {"direction.local_direction": prior_alone}),
}
BUDGETS = [50, 200, problems.BUDGET]


def noise_free_evaluations(optimizer):
    """To a gradient norm of 1e-5 on rosenbrock10 without noise, from random starts."""

    @jax.jit
    def run(start_key, key):
        start = 0.5 * jax.random.normal(start_key, (10,))
        trace = qn.minimize(
            lambda x, _: problems.rosenbrock_loss(x), start, key=key, optimizer=optimizer
        ).trace
        norms = jnp.linalg.norm(jax.vmap(jax.grad(problems.rosenbrock_loss))(trace.params), axis=1)
        return jnp.where(norms < 1e-5, trace.num_evaluations, np.inf).min()

    return optimiser.over_seeds(run)


@contextlib.contextmanager
def altered(options, replacements):
    with contextlib.ExitStack() as stack:
        for target, value in replacements.items():
            module, name = target.split(".")
            module = importlib.import_module(f"qngp_jax.optimize.{module}")
            stack.enter_context(mock.patch.object(module, name, value))
        yield qn.qngp(**options)


def runs(name, optimizer):
    return optimiser.over_seeds(optimiser.minimizer(problems.ALL[name](), optimizer))


def row(variant):
    with altered(*VARIANTS[variant]) as optimizer:
        scores = [runs(name, optimizer)[:, -1] for name in PROBLEMS]
        return [variant, *map(optimiser.cell, [*scores, noise_free_evaluations(optimizer)])]


def gp_row(variant):
    columns = [0, *(1 + np.searchsorted(optimiser.CHECKPOINTS, BUDGETS))]
    with altered(*OF_THE_GP[variant]) as optimizer:
        medians = [np.median(runs(name, optimizer), axis=0) for name in problems.ALL]
        exact = optimiser.cell(noise_free_evaluations(optimizer))
    return [variant, *scipy.stats.gmean(medians)[columns], exact]


def main():
    args = report.options(__doc__, only="")
    jax.config.update("jax_enable_x64", True)
    last = "Evaluations without noise"
    tables = {
        "gp": (gp_row, OF_THE_GP, ["Evaluations to 100", *(f"At {n:,}" for n in BUDGETS)]),
        "ablation": (row, VARIANTS, PROBLEMS),
    }
    for name in [args.only] if args.only else tables:
        measure, variants, header = tables[name]
        jobs = [(variant,) for variant in variants][: 1 if args.quick else None]
        report.table(name, ["", *header, last], report.parallel(measure, jobs, args), args)


if __name__ == "__main__":
    main()
