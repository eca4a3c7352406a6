"""A pass of the particle filter in which each particle carries parameters of its own."""

from collections.abc import Callable
from typing import Any

import jax

from qngp_jax._arrays import finite_rows
from qngp_jax.filters import noise
from qngp_jax.filters.bootstrap.sampler import Sampler, weighed
from qngp_jax.filters.noise import Use, draw
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging


@staging.program
def carried(
    sampler: Sampler,
    swarm: jax.Array,
    held: jax.Array,
    steps: jax.Array,
    rows: Rows,
    seed: Any,
    *,
    decode: Callable[[jax.Array, jax.Array], Any],
) -> jax.Array:
    """The swarm after the last row.

    `swarm` has a row for each particle, which `decode(row, held)` turns into parameters. It takes
    normal steps before each state is drawn: the first by `steps[0]`, the rest by `steps[1]`.
    """
    model, dtype = sampler.model, sampler.layout.state_dtype
    params_of = jax.vmap(lambda row: decode(row, held))

    def step(carry: Any, now: Moment) -> tuple[Any, None]:
        swarm, x = carry
        densities = jax.vmap(sampler.log_observation, (0, 0, None))(params_of(swarm), x, now)
        found = weighed(densities.astype(float), finite_rows(x))
        ancestors = sampler.ancestors(found.weights, seed, now.t)
        moves = steps[1][None] * noise.normals(seed, Use.KERNEL, now.t, swarm.shape)
        swarm = swarm[ancestors] + moves
        x = jax.vmap(lambda p, x, z: draw(model.transition(p, x, now.t, now.u), z).astype(dtype))(
            params_of(swarm), x[ancestors], sampler.move_noise(seed, now.t)[0]
        )
        return (swarm, x), None

    swarm += steps[0][None] * noise.normals(seed, Use.CHOICE, 0, swarm.shape)
    x = jax.vmap(lambda p, z: draw(model.initial(p, rows.first_input), z).astype(dtype))(
        params_of(swarm), sampler.first_noise(seed)
    )
    return loops.scan(step, (swarm, x), rows.moments, rows.length)[0][0]
