"""Prints what the optimiser does on two devices, which a process must ask for as it starts."""

import json
import math
import re

import jax
import jax.numpy as jnp
import optax
from jax.sharding import PartitionSpec as P

import qngp_jax as qn

OPTIMIZER = qn.qngp()


@jax.jit
def step(params, state, key):
    def gradient(x):
        return (1 + x**2) * (x - 1) + 0.3 * jnp.sin(1e3 * jax.random.normal(key) + x)

    updates, state = OPTIMIZER.update(jax.tree.map(gradient, params), state, params)
    return optax.apply_updates(params, updates), state


def train(params):
    state = OPTIMIZER.init(params)
    compiled = step.lower(params, state, jax.random.key(0)).compile()
    for seed in range(30):
        params, state = compiled(params, state, jax.random.key(seed))
    return params["w"], compiled.as_text()


def largest_exchange(text):
    results = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-permute)(?:-start)?\(", text)
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(results))
    return max(math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)


def minimum(centre):
    return qn.minimize(lambda x: jnp.sum((x - centre[0]) ** 2), jnp.zeros(2)).params[None]


def main():
    params = {"w": jnp.linspace(-1, 0, 300 * 400).reshape(300, 400), "b": jnp.zeros(8)}
    expected, mesh = jax.device_get(train(params)[0]), jax.make_mesh((2,), ("d",))
    with jax.set_mesh(mesh):
        found, text = train(jax.device_put(params, {"w": P("d"), "b": P()}))
        centres = jax.device_put(jnp.array([1.0, 2.0]), P("d"))
        minima = jax.jit(jax.shard_map(minimum, in_specs=P("d"), out_specs=P("d")))(centres)
    return {
        "gap": float(abs(jax.device_get(found) - expected).max()),
        "is_sharded": not found.sharding.is_fully_replicated,
        "largest_exchange": largest_exchange(text),
        "minima": minima.tolist(),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(main()))
