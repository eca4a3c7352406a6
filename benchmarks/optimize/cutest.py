"""`minimize` beside SciPy's BFGS on the unconstrained CUTEst problems of up to twelve variables.

Needs `pip install sif2jax`, whose import takes minutes.
"""

import collections

import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import qngp_jax as qn
from benchmarks import report

Case = collections.namedtuple("Case", "name start compiled bfgs")
Run = collections.namedtuple(
    "Run", "name value best bfgs_value count bfgs_count converged continued"
)


def bfgs(compiled, start):
    with np.errstate(all="ignore"):
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.asarray, compiled(x))),
            start,
            jac=True,
            method="BFGS",
            options={"gtol": 1e-9, "maxiter": 2000},
        )


def case_of(problem):
    start, unravel = ravel_pytree(problem.y0)
    compiled = jax.jit(jax.value_and_grad(lambda x: problem.objective(unravel(x), problem.args)))
    start = np.asarray(start, float)
    return Case(problem.name, start, compiled, bfgs(compiled, start))


def runs_of(cases):
    """Problems of one size share one compiled `minimize`."""

    @jax.jit
    def solve(index, start):
        def fun(x):
            return jax.lax.switch(index, [case.compiled for case in cases], x)

        return qn.minimize(fun, start, has_gradient=True)

    for index, case in enumerate(cases):
        result = jax.device_get(solve(index, case.start))
        value = float(case.compiled(result.params)[0])
        continued = bfgs(case.compiled, result.params).fun
        best = np.nanmin([value, case.bfgs.fun, continued])
        counts = int(result.num_evaluations), case.bfgs.nfev
        yield Run(case.name, value, best, case.bfgs.fun, *counts, result.converged, continued)


def is_within(value, best):
    return value - best <= 1e-4 * max(abs(best), 1e-4)


def compare(cases, args):
    by_size = collections.defaultdict(list)
    for case in cases:
        by_size[len(case.start)].append(case)
    runs = [run for group in by_size.values() for run in runs_of(group)]
    for run in runs:
        if not (is_within(run.value, run.best) and run.converged):
            print(run)
    row = [
        len(runs),
        sum(is_within(run.value, run.best) for run in runs),
        sum(is_within(run.bfgs_value, run.best) for run in runs),
        np.median([run.count / run.bfgs_count for run in runs]),
        sum(run.converged and not is_within(run.value, run.continued) for run in runs),
    ]
    header = ["Problems", "Solved", "By BFGS", "Evaluations ÷ BFGS's, median"]
    report.table("cutest", [*header, "Converged, yet BFGS goes lower from there"], [row], args)


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    from sif2jax import unconstrained_minimisation_problems as known

    most = 2 if args.quick else 12
    compare([case_of(problem) for problem in known if np.size(problem.y0) <= most], args)


if __name__ == "__main__":
    main()
