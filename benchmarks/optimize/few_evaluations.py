"""`minimize`'s excess loss after 25, 50 and 100 evaluations, as a multiple of the noise limit.

`--released` names a checkout of an earlier version to set beside it.
"""

import json
import sys
from unittest import mock

import jax
import numpy as np
import scipy.stats

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems

BUDGETS = [25, 50, 100]


def scores(name, num_seeds, optimizer=None):
    """The geometric mean over the seeds, for each budget."""
    problem, found = problems.FEW_EVALUATIONS[name](), []
    for budget in BUDGETS:
        each = []
        for seed in range(num_seeds):
            start_key, key = jax.random.split(jax.random.key(seed))
            options = {"max_evaluations": budget, "has_gradient": True, "optimizer": optimizer}
            result = qn.minimize(problem.sample, problem.start(start_key), key=key, **options)
            each.append(problem.score(result.params) * budget / problems.BUDGET)
        found.append(float(scipy.stats.gmean(np.nan_to_num(np.abs(each), nan=1e6))))
    return found


def without_the_gp(name, num_seeds):
    """With no amplitude, what is left is a regression on a constant Hessian."""
    from qngp_jax.hessian import joint

    with mock.patch.object(joint, "AMPLITUDES", (1e-9, 1e-30)):
        return scores(name, num_seeds, WITHOUT)


WITHOUT = qn.qngp()  # an optimiser of its own, so that its steps are compiled afresh


def main():
    args = report.options(__doc__, released="", seeds=20)
    jax.config.update("jax_enable_x64", True)
    jobs = [(name, args.seeds) for name in problems.FEW_EVALUATIONS][: 1 if args.quick else None]
    columns = {
        "Now": report.parallel(scores, jobs, args),
        "Constant Hessian": report.parallel(without_the_gp, jobs, args),
    }
    if args.released:
        columns["Released"] = [report.in_child(__file__, job, args.released) for job in jobs]
    found = np.stack(list(columns.values()), axis=1)
    named = [
        *zip(problems.FEW_EVALUATIONS, found, strict=False),
        ("geometric mean", scipy.stats.gmean(found)),
    ]
    rows = [[name, *(" / ".join(map(report.cell, cell)) for cell in row)] for name, row in named]
    report.table("few-evaluations", ["25 / 50 / 100 evaluations", *columns], rows, args)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        jax.config.update("jax_enable_x64", True)
        print(json.dumps(scores(*json.loads(sys.argv[2]))))
    else:
        main()
