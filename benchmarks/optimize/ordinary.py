"""`qngp` with its defaults against tuned Adam, SOAP and Muon, on nine ordinary problems."""

import time

import jax
import numpy as np
import optax

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import ordinary_problems, rivals

RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)


def scorer(problem, build):
    """From a seed and a rate to the score and the seconds that a step takes."""

    @jax.jit
    def run(start, key, rate):
        optimizer = build(rate, problem.num_steps)
        return rivals.trained(optimizer, problem.loss, start, key, problem.num_steps)

    def score(seed, rate=0.0):
        start, began = problem.start(seed), time.perf_counter()
        found = jax.block_until_ready(run(start, jax.random.key(100 + seed), rate))
        seconds = (time.perf_counter() - began) / problem.num_steps
        return np.nan_to_num(problem.score(found), nan=np.inf), seconds

    return score


def tuned(score):
    """Goes from the middle of the grid for as long as the score falls."""
    found = {rate: score(0, rate)[0] for rate in RATES[3:5]}
    while True:
        index = RATES.index(best := min(found, key=found.get))
        others = [rate for rate in RATES[max(index - 1, 0) : index + 2] if rate not in found]
        if not others:
            return best
        found |= {rate: score(0, rate)[0] for rate in others}


def row(name, num_seeds):
    problem, seeds = ordinary_problems.ALL[name](), range(1, 1 + num_seeds)
    start, score = problem.start(0), scorer(problem, lambda *_: qn.qngp())
    runs = {"qngp": np.array([score(seed) for seed in seeds])}
    for rival, build in rivals.RIVALS.items():
        if rival != "Muon" or any(leaf.ndim > 1 for leaf in jax.tree.leaves(start)):
            rate = tuned(score := scorer(problem, build))
            runs[rival] = np.array([score(seed, rate) for seed in seeds])
    medians = {method: np.median(found, axis=0) for method, found in runs.items()}

    def shown(value):
        return f"{value:.2e}" if value < 0.1 else f"{value:,.{3 if value < 100 else 1}f}"

    cells = [shown(medians[rival][0]) if rival in runs else "–" for rival in rivals.RIVALS]
    times = " / ".join(report.cell(1e3 * seconds) for _, seconds in medians.values())
    ours = shown(medians["qngp"][0]), shown(runs["qngp"][:, 0].max())
    print(*(found := [name, f"{optax.tree.size(start):,}", *ours, *cells, times]), flush=True)
    return found


def main():
    args = report.options(__doc__)
    jobs = [("logistic100", 1)] if args.quick else [(n, 5) for n in reversed(ordinary_problems.ALL)]
    header = ["Problem", "Parameters", "qngp", "Its worst", *rivals.RIVALS, "ms a step"]
    report.table("ordinary", header, report.parallel(row, jobs, args)[::-1], args)


if __name__ == "__main__":
    main()
