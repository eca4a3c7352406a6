"""The time of one optimiser step, its compile time, and the size of its state.

`--released` names a checkout of an earlier version to set beside it.
"""

import collections
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qngp_jax as qn
from benchmarks import report

NUM_STEPS = 100  # at every size, so that allocating the state weighs the same on each
Prepared = collections.namedtuple("Prepared", "call compile_time state_size")
# Each with the shapes of its leaves, and whether it has noise.
CASES = {
    "10": ([(10,)], True),
    "100": ([(100,)], True),
    "10,000": ([(10**4,)], True),
    "1,000,000": ([(10**6,)], True),
    "1,000,000, no noise": ([(10**6,)], False),
    "4 leaves": ([(32, 32), (32,)] * 2, True),
    "64 leaves": ([(32, 32), (32,)] * 32, True),
}


def prepare(optimizer, shapes, is_noisy):
    top = 100 if is_noisy else 1e6  # so that no run is over early
    scales = [jnp.asarray(np.geomspace(1, top, np.prod(s)).reshape(s), "f4") for s in shapes]

    def loss(xs):
        return sum(jnp.vdot(scale, x**2) for scale, x in zip(scales, xs, strict=True)) / 2

    def step(carry, k):
        xs, state = carry
        gradient = jax.tree.map(
            lambda scale, x: scale * x + is_noisy * jnp.sin(k * scale), scales, xs
        )
        updates, state = optimizer.update(
            gradient, state, xs, value=loss(xs), grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(xs, updates), state), None

    xs, steps = [jnp.ones(shape) for shape in shapes], jnp.arange(NUM_STEPS)
    carry, began = (xs, optimizer.init(xs)), time.perf_counter()
    compiled = jax.jit(lambda carry: jax.lax.scan(step, carry, steps)[0]).lower(carry).compile()
    compile_time = time.perf_counter() - began
    state_size = optax.tree.size(carry[1]) / optax.tree.size(xs)
    return Prepared(lambda: compiled(carry), compile_time, state_size)


def measure(name, has_rivals):
    """For each optimiser: ms a step, seconds to compile, and numbers of state for a parameter."""
    prepare(optax.sgd(0.1), *CASES["10"])  # the first compile of a process takes longer
    optimizers = [qn.qngp(), *[optax.adam(0.01), optax.lbfgs()] * has_rivals]
    runs = [prepare(optimizer, *CASES[name]) for optimizer in optimizers]
    seconds = report.warm_seconds({index: run.call for index, run in enumerate(runs)}, 3)
    return [
        (1e3 * seconds[i] / NUM_STEPS, run.compile_time, run.state_size)
        for i, run in enumerate(runs)
    ]


def main():
    args, rows = report.options(__doc__, released=""), []
    for name in list(CASES)[: 1 if args.quick else None]:
        found = measure(name, True)
        if args.released:
            found += report.in_child(__file__, (name, False), args.released)
        cells = (" / ".join(map(report.cell, column)) for column in zip(*found, strict=True))
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", flush=True)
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
