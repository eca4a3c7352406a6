"""The time of one optimiser step, its compile time, and the size of its state."""

import time

import jax
import jax.numpy as jnp
import optax
import report

import qngp_jax as qn


def measure(optimizer, size):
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

    x, steps = jnp.ones(size), jnp.arange(max(10, min(200, 10**7 // size)))
    carry, began = (x, optimizer.init(x)), time.perf_counter()
    compiled = jax.jit(lambda carry: jax.lax.scan(step, carry, steps)[0]).lower(carry).compile()
    compile_time = time.perf_counter() - began
    seconds = report.warm_seconds({"steps": lambda: compiled(carry)}, 3)["steps"]
    return (
        1e3 * seconds / len(steps),
        compile_time,
        sum(leaf.size for leaf in jax.tree.leaves(carry[1])) / size,
    )


def main():
    args = report.options(__doc__)
    rows = []
    for size in [10] if args.quick else [10, 100, 10**4, 10**5, 10**6]:
        found = [
            measure(optimizer, size) for optimizer in (qn.qngp(), optax.adam(0.01), optax.lbfgs())
        ]
        rows.append(
            [
                f"{size:,}",
                *(" / ".join(map(report.cell, column)) for column in zip(*found, strict=True)),
            ]
        )
    report.table(
        "optimiser-speed",
        ["Parameters", "ms a step", "Seconds to compile", "State for each parameter"],
        rows,
        args,
    )


if __name__ == "__main__":
    main()
