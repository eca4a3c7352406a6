"""How the look-ahead filter's time and memory grow with the series and with the state."""

import concurrent.futures
import multiprocessing
import resource

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import simulated


def measure(num_steps, size):
    jax.config.update("jax_enable_x64", True)
    study, keys = simulated.counts(size), jax.random.split(jax.random.key(0), 9)
    y = qn.simulate(study.model, study.truth, key=keys[0], num_steps=num_steps)[1]

    @jax.jit
    @jax.value_and_grad
    def both(p, key):
        return qn.log_likelihood(study.model, p, y, key=key, method="lookahead", num_particles=64)

    values = [float(both(study.truth, key)[0]) for key in keys[1:]]
    seconds = report.warm_seconds({"both": lambda: both(study.truth, keys[0])}, 3)["both"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return [f"{num_steps:,}", size, np.std(values, ddof=1), 1e6 * seconds / num_steps, peak]


def main():
    args = report.options(__doc__)
    sizes = [(1000, 1), (10_000, 1), (100_000, 1), (200, 10), (200, 64)]
    context = multiprocessing.get_context("spawn")
    # A process for each, since a peak of memory never falls.
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measure, *zip(*sizes[: 1 if args.quick else None], strict=True)))
    header = ["T", "States", "Deviation", "µs a step", "Peak MiB of the process"]
    report.table("long-series", header, rows, args)


if __name__ == "__main__":
    main()
