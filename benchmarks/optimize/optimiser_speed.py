"""The time of one optimiser step, its compile time, and the size of its state."""

import collections
import json
import sys
import time

import jax
import jax.numpy as jnp
import optax

import qngp_jax as qn
from benchmarks import report

NUM_STEPS = 100  # at every size, so that allocating the state weighs the same on each
Prepared = collections.namedtuple("Prepared", "call compile_time state_size")


def prepare(optimizer, size, is_noisy):
    scales = jnp.geomspace(1, 100 if is_noisy else 1e6, size)  # so that no run is over early

    def loss(x):
        return scales @ x**2 / 2

    def step(carry, k):
        x, state = carry
        gradient = scales * x + is_noisy * jnp.sin(k * scales)
        updates, state = optimizer.update(
            gradient, state, x, value=loss(x), grad=gradient, value_fn=loss
        )
        return (x + updates, state), None

    x, steps = jnp.ones(size), jnp.arange(NUM_STEPS)
    carry, began = (x, optimizer.init(x)), time.perf_counter()
    compiled = jax.jit(lambda carry: jax.lax.scan(step, carry, steps)[0]).lower(carry).compile()
    compile_time = time.perf_counter() - began
    state_size = sum(leaf.size for leaf in jax.tree.leaves(carry[1])) / size
    return Prepared(lambda: compiled(carry), compile_time, state_size)


def measure(size, is_noisy):
    """For each optimiser: ms a step, seconds to compile, and numbers of state for a parameter."""
    prepare(optax.sgd(0.1), size, is_noisy)  # the first compile of a process takes longer
    optimizers = [qn.qngp(), optax.adam(0.01), optax.lbfgs()]
    runs = [prepare(optimizer, size, is_noisy) for optimizer in optimizers]
    seconds = report.warm_seconds({index: run.call for index, run in enumerate(runs)}, 5)
    return [
        (1e3 * seconds[i] / NUM_STEPS, run.compile_time, run.state_size)
        for i, run in enumerate(runs)
    ]


def main():
    args = report.options(__doc__, released="")
    jobs = [(size, True) for size in (10, 100, 10**4, 10**6)] + [(10**6, False)]
    rows = []
    for size, is_noisy in jobs[: 1 if args.quick else None]:
        found = measure(size, is_noisy)
        if args.released:
            found.append(report.in_child(__file__, (size, is_noisy), args.released)[0])
        cells = (" / ".join(map(report.cell, column)) for column in zip(*found, strict=True))
        rows.append([f"{size:,}" + ("" if is_noisy else ", no noise"), *cells])
    report.table(
        "optimiser-speed",
        ["Parameters", "ms a step", "Seconds to compile", "State for each parameter"],
        rows,
        args,
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        main()
