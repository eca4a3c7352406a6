import functools

import jax
import numpy as np
import pytest

from qngp_jax.filters.bootstrap.resampling import SCHEMES, resample, running_sum, uniform_shape


def uniforms(rng, scheme, count, *leading):
    return rng.integers(0, 2**32, (*leading, *uniform_shape(scheme, count)), np.uint32)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_expected_counts(scheme):
    rng = np.random.default_rng(0)
    draw = jax.jit(jax.vmap(functools.partial(resample, scheme), (None, 0)))
    for _ in range(10):
        weights = rng.dirichlet(np.full(9, 0.5)) * (rng.random(9) > 0.2)
        weights /= weights.sum()
        ancestors = np.asarray(draw(weights, uniforms(rng, scheme, 9, 20_000)))
        counts = (ancestors[..., None] == np.arange(9)).sum(axis=1)
        assert (counts.sum(axis=1) == 9).all() and not counts[:, weights == 0].any()
        assert np.abs(counts.mean(axis=0) - 9 * weights).max() < 4.5 * 1.5 / np.sqrt(20_000)
        if scheme == "systematic":
            assert np.abs(counts - 9 * weights).max() < 1 + 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.core
def test_a_million_particles_in_float32(scheme, float32):
    rng, count = np.random.default_rng(1), 10**6
    draw = jax.jit(functools.partial(resample, scheme))
    for weights in (np.ones(count), rng.exponential(size=count) ** 3, np.arange(count) == 5):
        weights = weights * (np.arange(count) % 7 > 0)
        weights = weights / weights.sum()
        shape = uniform_shape(scheme, count)
        extremes = [np.full(shape, edge, np.uint32) for edge in (0, 2**32 - 1)]
        for noise in (*extremes, uniforms(rng, scheme, count)):
            ancestors = np.asarray(draw(weights.astype(np.float32), noise))
            assert ancestors.min() >= 0 and (weights[ancestors] > 0).all()
        gap = np.cumsum(np.bincount(ancestors, minlength=count) / count - weights)
        assert np.abs(gap).max() < (2e-3 if scheme == "multinomial" else 2e-4)


@pytest.mark.core
def test_running_sum():
    for count in (1, 2, 4, 5, 17, 1000):
        values = np.random.default_rng(count).integers(0, 99, count)
        np.testing.assert_array_equal(jax.jit(running_sum)(values), np.cumsum(values))
