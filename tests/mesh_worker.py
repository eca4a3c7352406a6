"""Prints results from a mesh. Arguments: local devices, then processes, rank and port."""

import json
import sys
import warnings

import jax
import linear
from linear import SCALAR, SCALAR_PARAMS

import qngp_jax as qn


def results(mesh):
    y = linear.data(SCALAR_PARAMS, 60)
    options = {"key": jax.random.key(0), "num_particles": 64, "score": "paths", "mesh": mesh}
    value = qn.log_likelihood(SCALAR, SCALAR_PARAMS, y, num_replicates=3, **options)
    with warnings.catch_warnings(action="ignore"):
        fit = qn.fit(
            SCALAR,
            SCALAR_PARAMS,
            [y[:30], y[30:50], y[50:]],
            num_starts=3,
            max_iterations=8,
            stderr=False,
            **options,
        )
    return [float(value), fit.log_likelihood, *linear.flat(fit.params), *by_shard(mesh, y)]


def by_shard(mesh, y):
    """Values and slopes within a user's own `shard_map`, of parameters that the shards share."""

    def value(p, y):
        options = {"key": jax.random.key(0), "num_particles": 16}
        methods = "kalman", "bootstrap"
        return sum(qn.log_likelihood(SCALAR, p, y[0], method=m, **options) for m in methods)

    def total(p, y):
        if mesh is None or jax.process_count() > 1:
            return value(p, y[:1]) + value(p, y[1:])
        plain, whole = jax.sharding.Mesh(mesh.devices, "i"), jax.P()
        return jax.shard_map(
            lambda p, y: jax.lax.psum(value(p, y), "i"),
            mesh=plain,
            in_specs=(whole, jax.P("i")),
            out_specs=whole,
        )(p, y)

    return linear.flat(jax.jit(jax.value_and_grad(total))(SCALAR_PARAMS, y[:12].reshape(2, 6)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[4]}"
        jax.distributed.initialize(
            address, *map(int, sys.argv[2:4]), coordinator_bind_address=address
        )
    assert jax.device_count() == 2
    print(json.dumps(results(jax.make_mesh((2,), ("i",)))))
