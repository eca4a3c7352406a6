"""The time of one optimiser step, its compile time, and the size of its state."""

import collections
import time

import jax
import jax.numpy as jnp
import optax

import qngp_jax as qn
from benchmarks import report

NUM_STEPS = 100  # at every size, so that allocating the state weighs the same on each
Prepared = collections.namedtuple("Prepared", "call compile_time state_size")


def prepare(optimizer, size):
    scales = jnp.geomspace(1, 100, size)

    def loss(x):
        return scales @ x**2 / 2

    def step(carry, k):
        x, state = carry
        gradient = scales * x + jnp.sin(k * scales)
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


def main():
    args = report.options(__doc__)
    sizes = [10] if args.quick else [10, 100, 10**4, 10**5, 10**6]
    optimizers = {"qngp": qn.qngp(), "Adam": optax.adam(0.01), "L-BFGS": optax.lbfgs()}
    runs = {(size, name): prepare(optimizers[name], size) for size in sizes for name in optimizers}
    seconds = report.warm_seconds({key: run.call for key, run in runs.items()}, 5)
    rows = []
    for size in sizes:
        found = [
            (1e3 * seconds[size, name] / NUM_STEPS, run.compile_time, run.state_size)
            for name in optimizers
            for run in [runs[size, name]]
        ]
        cells = (" / ".join(map(report.cell, column)) for column in zip(*found, strict=True))
        rows.append([f"{size:,}", *cells])
    report.table(
        "optimiser-speed",
        ["Parameters", "ms a step", "Seconds to compile", "State for each parameter"],
        rows,
        args,
    )


if __name__ == "__main__":
    main()
