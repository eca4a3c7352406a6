"""Draws the ancestor of each new particle. Every scheme returns them in increasing order."""

import jax
import jax.numpy as jnp

SCHEMES = ("systematic", "stratified", "multinomial")


def uniform_shape(scheme: str, num_particles: int) -> tuple[int, ...]:
    return () if scheme == "systematic" else (num_particles,)


def _sum_of_shifts(values: jax.Array) -> jax.Array:
    """A running sum in a few vectorised passes: on a CPU, several times as fast as cumsum."""
    count = len(values)
    strides = [4**power for power in range((max(count - 1, 0).bit_length() + 1) // 2)]
    passes = [[k * stride for k in (1, 2, 3) if k * stride < count] for stride in strides]
    # Padded once, so that every pass is plain slices. Each uses up a part of the padding.
    padding = sum(shifts[-1] for shifts in passes)
    # The barrier keeps this a copy: a `pad` is fused with what feeds it, and does not vectorise.
    zeros = jax.lax.optimization_barrier(jnp.zeros(padding + count, values.dtype))
    values = jax.lax.dynamic_update_slice(zeros, values, [padding])
    for shifts in reversed(passes):
        # The barrier stops XLA from fusing the passes, which would repeat each many times.
        values, reach = jax.lax.optimization_barrier(values), shifts[-1]
        values = sum((values[reach - shift : -shift] for shift in shifts), values[reach:])
    return values


def running_sum(values: jax.Array) -> jax.Array:
    return jax.lax.platform_dependent(values, cpu=_sum_of_shifts, default=jax.lax.cumsum)


def resample(
    scheme: str, weights: jax.Array, uniforms: jax.Array, by_pairs: bool = False
) -> jax.Array:
    """`weights` sum to one, and `uniforms` are random uint32 of shape `uniform_shape`.

    `by_pairs` gives the same by comparing all pairs, which is much less to compile.
    """
    count = len(weights)
    # Sums in fixed point are exact, so even in float32 a weightless particle is never drawn.
    bits = 31 - count.bit_length()
    shares = (weights * (count << bits) + 0.5).astype(jnp.uint32)
    if by_pairs:
        cumulative = jnp.sum(jnp.where(jnp.tri(count, dtype=bool), shares[None], 0), 1, jnp.uint32)
    else:
        cumulative = running_sum(shares)
    if scheme == "multinomial":
        span = jnp.maximum(cumulative[-1], 1)
        positions = (jnp.sort(uniforms) * 2.0**-32 * span).astype(jnp.uint32)
        return jnp.searchsorted(cumulative, jnp.minimum(positions, span - 1), side="right")
    offsets = uniforms >> (32 - bits)
    if scheme == "stratified":
        offsets = offsets[jnp.minimum(cumulative >> bits, count - 1)]
    # Particle i's offspring end at ends[i]; the last one with weight takes what rounding left.
    ends = jnp.where(cumulative == cumulative[-1], count, (cumulative + offsets) >> bits)
    if by_pairs:
        return jnp.sum(ends[None] <= jnp.arange(count, dtype=ends.dtype)[:, None], 1, jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[ends.astype(jnp.int32)].add(1, mode="drop")
    return running_sum(marks)
