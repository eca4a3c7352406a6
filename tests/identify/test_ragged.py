import tracemalloc

import linear
import numpy as np
import optax
import pytest
from fits import KEY

import qngp_jax as qn
from qngp_jax.filters import noise, ragged

P = linear.SCALAR_PARAMS


@pytest.fixture(scope="module")
def panel():
    lengths = [6] * 20 + [300] + [5] * 20
    y = np.ravel(qn.simulate(linear.SCALAR, P, key=KEY, num_steps=sum(lengths))[1])
    assert len(ragged.of_like_length(np.array(lengths))) == 2
    return np.split(y, np.cumsum(lengths)[:-1])


@pytest.fixture(scope="module")
def grouped(panel):
    return qn.fit(linear.SCALAR, P, panel, key=KEY, stderr="robust")


def test_groups_change_no_result(panel, grouped, monkeypatch):
    exact = sum(linear.log_likelihood(grouped.params, y) for y in panel)
    assert grouped.converged and grouped.log_likelihood == pytest.approx(float(exact))
    means = [one.mean for one in grouped.filter()]
    monkeypatch.setattr(ragged, "MOST_PADDED", 1000)
    whole = qn.fit(linear.SCALAR, P, panel, key=KEY, stderr="robust")
    np.testing.assert_allclose(grouped.covariance, whole.covariance, rtol=0.01, atol=1e-6)
    np.testing.assert_allclose(*(fit._residuals[0]["y"] for fit in (grouped, whole)), atol=0.01)
    for own, one in zip(means, whole.filter(), strict=True):
        np.testing.assert_allclose(own, one.mean, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "lookahead"}, {"optimizer": optax.lbfgs()}])
def test_warm_starts_and_line_searches_go_by_group(panel, grouped, options):
    fit = qn.fit(linear.SCALAR, P, panel, key=KEY, stderr=False, **options)
    exact = sum(linear.log_likelihood(fit.params, y) for y in panel)
    assert fit.converged and exact > grouped.log_likelihood - 0.05


def test_memory_follows_the_rows_that_exist():
    y = np.ravel(qn.simulate(linear.SCALAR, P, key=KEY, num_steps=4000)[1])

    def peak(cuts):
        qn.fit(linear.SCALAR, P, np.split(y, cuts), key=KEY)  # which compiles
        tracemalloc.start()
        qn.fit(linear.SCALAR, P, np.split(y, cuts), key=KEY)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(np.arange(20, 2000, 20)) < 3 * peak(np.arange(40, 4000, 40))


def test_no_two_series_share_random_numbers():
    lengths = np.array([3000, 4, 4, 400, 400, *[4] * 300])
    each, seed = ragged.of_like_length(lengths), np.array([1, 2], np.uint32)
    seeds = {
        tuple(noise.varied(noise.varied(ragged.Group(None, own, before).seed(seed), row), 0, i))
        for own, before in zip(each, np.cumsum([0, *map(len, each)]), strict=False)
        for i in range(len(own))
        for row in range(3)
    }
    assert len(each) == 3 and len(seeds) == 3 * len(lengths)
