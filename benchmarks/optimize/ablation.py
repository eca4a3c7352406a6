"""What each part of `qngp` earns: the same runs with one part taken out."""

import contextlib
import importlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems
from benchmarks.optimize import optimiser
from qngp_jax.optimize.frame import Frame

PROBLEMS = ["rosenbrock10", "logistic", "loud_start", "poisson_regression"]


def prior_alone(state, gradient, _):
    return state.frame.user_steps(state.frame.gradients(gradient))


def constant_prior(moments, *_):
    return Frame.from_root(jnp.eye(len(moments.cross)))


def last_iterate(average, x, *_):
    return average._replace(params=x)


# Options of qngp, and replacements within qngp_jax.optimize.
VARIANTS = {
    "everything": ({}, {}),
    "no learned prior mean": ({}, {"trend.by_regression": constant_prior}),
    "no faster forgetting": ({}, {"trend.SURPRISE_THRESHOLD": 1e30}),
    "no softening where unexplored": ({}, {"trend.SILENT_FALL": 1.0}),
    "no Student-t weights": ({}, {"noise.DEGREES_OF_FREEDOM": 1e30}),
    "no safeguards": ({"safeguards": False}, {}),
    "no decay": ({}, {"clock.DECAY_POWER": 0.0}),
    "no drift test": ({}, {"clock.DRIFT_THRESHOLD": 1e30}),
    "no allowance for softening": ({}, {"calibration.softening": lambda turn: 1.0}),
    "no averaging": ({}, {"dense.update_average": last_iterate}),
    "no correction by the latest steps": ({}, {"direction.local_direction": prior_alone}),
    "no opening": ({}, {"run.opening.MOST_PARAMETERS": 0}),
}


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
            module, name = target.rsplit(".", 1)
            module = importlib.import_module(f"qngp_jax.optimize.{module}")
            stack.enter_context(mock.patch.object(module, name, value))
        yield qn.qngp(**options)


def runs(name, optimizer):
    return optimiser.over_seeds(optimiser.minimizer(problems.ALL[name](), optimizer))


def row(variant):
    with altered(*VARIANTS[variant]) as optimizer:
        scores = [runs(name, optimizer)[:, -1] for name in PROBLEMS]
        return [variant, *map(optimiser.cell, [*scores, noise_free_evaluations(optimizer)])]


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    jobs = [(variant,) for variant in VARIANTS][: 1 if args.quick else None]
    header = ["", *PROBLEMS, "Evaluations without noise"]
    report.table("ablation", header, report.parallel(row, jobs, args), args)


if __name__ == "__main__":
    main()
