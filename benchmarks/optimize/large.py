"""`qngp` with its defaults against Adam and Prodigy, on problems with many parameters."""

import jax
import numpy as np
import optax

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import large_problems

NUM_STEPS = 2000


def trainer(problem, build):
    """Scores of the start, the last iterate and the estimate, after a plain optax loop."""

    @jax.jit
    def run(seed, rate):
        start_key, key = jax.random.split(jax.random.key(seed))
        optimizer, start = build(rate), problem.start(start_key)

        def step(carry, key):
            params, state = carry
            updates, state = optimizer.update(jax.grad(problem.loss)(params, key), state, params)
            return (optax.apply_updates(params, updates), state), None

        keys = jax.random.split(key, NUM_STEPS)
        last, state = jax.lax.scan(step, (start, optimizer.init(start)), keys)[0]
        estimate = qn.averaged_params(state) if hasattr(state, "average") else last
        stacked = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), start, last, estimate)
        return jax.lax.map(problem.score, stacked)

    return lambda seeds, rate=0.0: np.nan_to_num([run(s, rate) for s in seeds], nan=np.inf)


def row(name, num_seeds):
    problem, seeds = large_problems.ALL[name](), range(num_seeds)
    ours = trainer(problem, lambda _: qn.qngp())(seeds)
    adam = trainer(problem, optax.adam)
    best = min(np.median(adam(seeds, rate)[:, 2]) for rate in problem.rates)
    prodigy = np.median(trainer(problem, lambda _: optax.contrib.prodigy())(seeds)[:, 2])
    start, last, estimate = np.median(ours, axis=0)
    size = sum(leaf.size for leaf in jax.tree.leaves(problem.start(jax.random.key(0))))
    label = name + " *" * (large_problems.ALL[name] in large_problems.HELD_BACK)
    cells = [start, estimate, ours[:, 2].max(), last, best, prodigy]
    found = [label, f"{size:,}", *map(float, cells)]
    print(*map(report.cell, found), flush=True)
    return found


def main():
    args = report.options(__doc__)
    jobs = [("factorisation", 1)] if args.quick else [(name, 5) for name in large_problems.ALL]
    header = ["Problem", "Parameters", "Start", "qngp", "Its worst", "Its last iterate", "Adam"]
    rows = report.parallel(row, jobs, args)
    report.table("large", [*header, "Prodigy"], rows, args)


if __name__ == "__main__":
    main()
