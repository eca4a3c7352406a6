import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import qngp_jax as qn

COUNT, KEY = 200_000, jax.random.key(0)
LEVELS = np.array([2e-5, 2e-4, 2e-3, 0.02, 0.1, 0.3, 0.5])
LEVELS = np.append(LEVELS, 1 - LEVELS[-2::-1])
FAMILIES = {
    qn.Poisson: (stats.poisson, [[1e-4], [0.7], [9.99], [10.0], [33.3], [1e4], [1e9]]),
    qn.Binomial: (
        stats.binom,
        [[1, 0.5], [7, 0.9], [19, 0.5], [20, 0.5], [763, 0.02], [10**9, 3e-9], [10**9, 0.25]],
    ),
    qn.NegativeBinomial: (
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
        [[0.3, 0.05], [4.0, 1.0], [500.0, 10.0], [20.0, 1e6]],
    ),
    qn.Gamma: (
        lambda shape, rate: stats.gamma(shape, scale=1 / rate),
        [[0.2, 1.0], [1.0, 3.0], [7.5, 0.1], [1e5, 1.0]],
    ),
}


def assert_plausible(found, chances):
    law = stats.binom(COUNT, chances)
    assert np.minimum(law.cdf(found), law.sf(found - 1)).min() > 1e-5, (found, law.mean())


@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_draws_match_scipy_into_the_tails(family, has_x64):
    exact, cases = FAMILIES[family]
    with jax.enable_x64(has_x64):
        draw = jax.jit(lambda key, *row: family(*(jnp.full(COUNT, a) for a in row)).sample(key))
        for i, row in enumerate(cases):
            draws, law = np.asarray(draw(jax.random.key(i), *row)), exact(*row)
            edges = np.unique(law.ppf(LEVELS))
            found = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
            chances = np.diff(law.cdf(edges), prepend=0, append=1)
            assert_plausible(found, chances)


def test_edges_and_arguments_out_of_range(float32):
    lowest = np.iinfo("i4").min
    totals, chances = [0, 5, 5, 2**24 + 1, -1, 5, 5], [0.5, 0, 1, 1, 0.5, 1.5, np.nan]
    draws = qn.Binomial(np.array(totals), chances).sample(KEY)
    assert_array_equal(draws, [0, 0, 5, 2**24 + 1, lowest, lowest, lowest])
    assert_array_equal(qn.Poisson([0, -1, np.nan, 1e12]).sample(KEY), [0, *[lowest] * 3])


def test_a_draw_does_not_depend_on_its_batch():
    keys, rates = jax.random.split(KEY, 1500), np.geomspace(0.1, 100, 1500)
    draw = jax.jit(jax.vmap(lambda key, rate: qn.Poisson(rate).sample(key)))
    assert_array_equal(draw(keys, rates)[::100], draw(keys[::100], rates[::100]))


def test_consecutive_seeds_share_no_random_numbers():
    law = qn.Multinomial(10**6, [0.001, 0.001, 0.998])
    draws = jax.jit(jax.vmap(lambda seed: law.sample(jax.random.key(seed))))(np.arange(2000))
    assert abs(np.corrcoef(draws[:-1, 1], draws[1:, 0])[0, 1]) < 0.1


def test_gamma_draws_have_the_slope_of_their_quantile():
    draw, slope = jax.value_and_grad(lambda shape: qn.Gamma(shape, 1.0).sample(KEY))(2.5)
    ends = stats.gamma.ppf(stats.gamma.cdf(draw, 2.5), [2.5 - 1e-5, 2.5 + 1e-5])
    assert_allclose(slope, np.diff(ends)[0] / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("has_x64", [False, True])
def test_negative_binomial_density(has_x64):
    rows = [(0, 0, 3), (3, 0, 3), (0, 4, 0.01), (7, 4, 2), (10_100, 1e4, 1e7), (900, 1e3, 30)]
    count, mean, size = np.array(rows, float).T
    with jax.enable_x64(has_x64):
        found = jax.jit(lambda *a: qn.NegativeBinomial(*a).log_prob(count))(mean, size)
    exact = stats.nbinom.logpmf(count, size, size / (size + mean))
    assert_allclose(found, exact, atol=1e-7 if has_x64 else 1e-4)
    assert_allclose(qn.NegativeBinomial(4.0, np.inf).log_prob(3), stats.poisson.logpmf(3, 4))


def test_multinomial_draws_and_density():
    probs = np.array([0.2, 0.0, 0.75, 0.05])
    draws = np.asarray(jax.jit(qn.Multinomial(np.full(COUNT, 6), probs).sample)(KEY))
    outcomes, found = np.unique(draws, axis=0, return_counts=True)
    exact = stats.multinomial.logpmf(outcomes, 6, probs)
    assert_plausible(found, np.exp(exact))
    density = jax.jit(qn.Multinomial(6, probs).log_prob)
    assert_allclose(density(outcomes), exact)
    assert_array_equal(density(np.array([[1, 0, 1, 1], [0, 6, 0, 0]])), -np.inf)
    with pytest.raises(ValueError, match="sum to one.*staying"):
        qn.Multinomial(6, [0.1, 0.2])
