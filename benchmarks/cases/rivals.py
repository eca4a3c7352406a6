"""Optimisers to set beside `qngp`, each with a rate to tune, and the loop that trains with any."""

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

import qngp_jax as qn

LONGEST_SIDE = 700


def schedule(rate, num_steps):
    """A short warm-up, then cosine decay."""
    decay = optax.warmup_cosine_decay_schedule(0.02, 1.0, num_steps // 33, num_steps)
    return lambda count: rate * decay(count)


def clipped(rule):
    return lambda rate, num_steps: optax.chain(
        optax.clip_by_global_norm(1.0), rule(schedule(rate, num_steps))
    )


def _rotated(array, bases, is_back=False):
    for axis, basis in enumerate(bases):
        if basis is not None:
            array = jnp.moveaxis(jnp.tensordot(array, basis, (axis, int(is_back))), -1, axis)
    return array


def scale_by_soap(period=20):
    """Adam in the eigenbasis of Shampoo's factors, for one array (Vyas and others, 2024)."""

    def init(x):
        bases = [jnp.eye(side) if side <= LONGEST_SIDE else None for side in x.shape]
        return jnp.zeros(()), jax.tree.map(jnp.zeros_like, bases), bases, 0 * x, 0 * x

    def update(g, state, _=None):
        count, factors, bases, mean, square = state
        count, mean = count + 1, 0.9 * mean + 0.1 * g
        rate = jnp.maximum(1 / count, 0.01)
        square += rate * (_rotated(g, bases) ** 2 - square)
        step = _rotated(mean, bases) / (1 - 0.9**count) / (jnp.sqrt(square) + 1e-12)
        step = _rotated(jnp.clip(step, -1, 1), bases, is_back=True)
        sides = [jnp.moveaxis(g, axis, 0).reshape(side, -1) for axis, side in enumerate(g.shape)]
        factors = [
            None if factor is None else factor + (side @ side.T - factor) / (1 + count / 2)
            for factor, side in zip(factors, sides, strict=True)
        ]

        def refreshed():
            new = jax.tree.map(lambda f: jnp.linalg.eigh(f / (jnp.trace(f) + 1e-30))[1], factors)
            return new, _rotated(square, jax.tree.map(lambda a, b: (a.T @ b) ** 2, bases, new))

        is_due = count % (period if max(g.shape) <= 200 else 5 * period) == 0
        bases, square = jax.lax.cond(is_due, refreshed, lambda: (bases, square))
        return step, (count, factors, bases, mean, square)

    return optax.GradientTransformation(init, update)


def soap(rate, num_steps):
    """Few parameters make one vector with a full factor. Among many, each leaf has its own."""
    rule, scale = scale_by_soap(), schedule(rate, num_steps)

    def blocks(tree):
        flat, unravel = ravel_pytree(tree)
        if flat.size <= LONGEST_SIDE:
            return [flat], lambda found: unravel(found[0])
        leaves, structure = jax.tree.flatten(tree)
        return leaves, structure.unflatten

    def update(grads, states, _=None):
        arrays, rebuilt = blocks(grads)
        steps, new = zip(*map(rule.update, arrays, states), strict=True)
        return rebuilt([-scale(states[0][0]) * step for step in steps]), new

    return optax.GradientTransformation(lambda x: tuple(map(rule.init, blocks(x)[0])), update)


RIVALS = {"Adam": clipped(optax.adam), "SOAP": soap, "Muon": clipped(optax.contrib.muon)}


def trained(optimizer, loss, params, key, num_steps):
    """On gradients alone: the estimate, which for a rival is its last iterate."""

    def step(carry, key):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, key), state, params)
        return (optax.apply_updates(params, updates), state), None

    keys = jax.random.split(key, num_steps)
    last, state = jax.lax.scan(step, (params, optimizer.init(params)), keys)[0]
    return qn.averaged_params(state) if hasattr(state, "num_rollbacks") else last
