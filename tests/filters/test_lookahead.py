import dataclasses

import grid
import jax
import jax.numpy as jnp
import linear
import numpy as np
import pytest
import scipy.stats
from grid import POINTS
from linear import VECTOR, VECTOR_PARAMS
from numpy.testing import assert_allclose
from unbiased import assert_unbiased

import qngp_jax as qn
from qngp_jax.data.prepare import prepare
from qngp_jax.filters import observing
from qngp_jax.filters.lookahead import mode, skew
from qngp_jax.filters.noise import seed_of
from qngp_jax.filters.timeline import take
from qngp_jax.policy import choose
from qngp_jax.programs import kept

KEY = jax.random.key(0)
# A nonlinear mean, noise that depends on the state, and a density that is not log-concave.
BENT = qn.StateSpaceModel(
    lambda p: qn.Normal(0.0, 1.0),
    lambda p, x, t, u: qn.Normal(p["a"] * jnp.sin(x), p["q"] * (1 + jnp.tanh(x) / 4)),
    lambda p, x, t, u: qn.StudentT(4.0, x, p["r"]),
)
PARAMS = {"a": 1.2, "q": 0.5, "r": 0.7}
Y = np.array([0.3, 1.1, np.nan, 2.0, -1.5, 0.9, 1.3, 0.2, -0.4, -1.2, -0.8])


def on_the_grid(p):
    densities = np.nan_to_num(scipy.stats.t.pdf(Y[:, None], 4, POINTS, p["r"]), nan=1)
    scales = p["q"] * (1 + np.tanh(POINTS) / 4)
    return grid.filtered(scipy.stats.norm.pdf(POINTS), p["a"] * np.sin(POINTS), scales, densities)


@pytest.mark.core
def test_unbiased_against_a_grid_filter():
    options = {"method": "lookahead", "num_particles": 16, "resample_below": 1.0}
    assert_unbiased(BENT, PARAMS, Y, lambda p: on_the_grid(p)[0], **options)


@pytest.mark.parametrize("reference", ["grid", "kalman"])
def test_unbiased_with_a_deliberately_bad_guide(reference, monkeypatch):
    """The guide is built around the mode of a model with other parameters."""
    search = mode.search

    def misled(chain, params, *rest):
        return search(chain, params | {"a": -0.5, "r": 1.5}, *rest)

    monkeypatch.setattr(mode, "search", misled)
    model, params = (BENT, PARAMS) if reference == "grid" else (linear.SCALAR, linear.SCALAR_PARAMS)
    exact = on_the_grid(params)[0] if reference == "grid" else linear.log_likelihood(params, Y)
    options = {"method": "lookahead", "num_particles": 63}  # a count that nothing else compiles

    def ratio(key):
        return jnp.exp(qn.log_likelihood(model, params, Y, key=key, **options) - exact)

    ratios = jax.jit(lambda keys: jax.lax.map(ratio, keys))(jax.random.split(KEY, 4000))
    assert 0.4 < ratios.std() < 2  # the guide is poor, and the check has power
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))


@pytest.mark.slow
def test_a_run_that_repeats_anothers_resampling_is_smooth_and_unbiased():
    data = prepare(BENT, PARAMS, Y, None)
    filter = choose.for_call(data, choose.Options("lookahead", 16, 1.0)).filter
    rows = take(filter.panel(data.series, data.params), 0)

    def values(key):
        def run(start, a):
            found = filter.run(data.params | {"a": a}, rows, seed_of(key), start, False, False)
            return found.warm, found.terms.sum()

        cold = filter.warm_start(data.params, rows)
        return jax.lax.scan(run, cold, jnp.array([1.2, 1.2, 1.19, 1.18, 0.9]))[1][1:]  # once warm

    found = np.asarray(jax.jit(lambda keys: jax.lax.map(values, keys))(jax.random.split(KEY, 2000)))
    bends = np.diff(found[:, :3], 2)
    assert np.quantile(np.abs(bends), 0.5) < found[:, 0].std() / 100
    ratios = np.exp(found[:, 3] - on_the_grid(PARAMS | {"a": 0.9})[0])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios)) < 0.05


@pytest.mark.slow
def test_allowing_for_skew_halves_the_deviation(monkeypatch):
    model, params = qn.models.stochastic_volatility(), {"phi": 0.95, "sigma": 0.2, "beta": 1.0}
    y = qn.simulate(model, params, key=KEY, num_steps=200)[1]

    def deviation():
        def value(key):
            return qn.log_likelihood(
                model, params, y, key=key, method="lookahead", num_particles=32
            )

        monkeypatch.setattr(kept, "remembered", lambda model, key, compute: compute())
        return jax.jit(jax.vmap(value))(jax.random.split(KEY, 200)).std()

    allowed = deviation()
    monkeypatch.setattr(skew, "extra_slopes", lambda *args: jnp.zeros_like(args[3].states))
    plain = deviation()
    assert allowed < plain / 2


@pytest.mark.slow
def test_exact_for_a_linear_panel_with_inputs_and_gaps_in_float32(float32):
    u = np.random.default_rng(1).normal(size=(10, 1))
    y = linear.data(VECTOR_PARAMS, 10, u)
    y[4] = y[7, 0] = np.nan

    def exact(p):
        return linear.log_likelihood(p, y, u) + linear.log_likelihood(p, y[:6], u[:6])

    def estimate(p, key):
        options = {"key": key, "inputs": [u, u[:6]], "method": "lookahead", "num_particles": 2}
        return qn.log_likelihood(VECTOR, p, [y, y[:6]], **options)

    both = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))
    values, scores = both(VECTOR_PARAMS, jax.random.split(KEY, 2))
    assert_allclose(values, exact(VECTOR_PARAMS), atol=1e-3)
    first = jax.tree.map(lambda leaf: leaf[0], scores)
    assert_allclose(linear.flat(first), linear.slope(exact, VECTOR_PARAMS), atol=2e-3)


@pytest.mark.slow
def test_filtered_states_use_no_future_data():
    options = {"key": KEY, "method": "lookahead", "num_particles": 5000}
    result = qn.particle_filter(BENT, PARAMS, Y, **options)
    assert_allclose(result.mean, on_the_grid(PARAMS)[1], atol=0.05)
    other = qn.particle_filter(BENT, PARAMS, np.append(Y[:6], -Y[6:]), **options)
    assert_allclose(other.mean[:6], result.mean[:6], atol=1e-9)
    assert_allclose(other.residuals[:6], result.residuals[:6], atol=1e-9)


def test_a_sharp_sensor_with_singular_noise_which_the_bootstrap_filter_loses(lenient_ranks):
    from benchmarks.cases import simulated

    study = simulated.pendulum()
    y = study.draw(KEY)[:100]
    with pytest.warns(UserWarning, match='collapses.*`method="lookahead"`'):
        lost = qn.log_likelihood(study.model, study.truth, y, key=KEY, num_particles=64)
    options = {"method": "lookahead", "num_particles": 64}
    values = [
        qn.log_likelihood(study.model, study.truth, y, key=key, **options)
        for key in jax.random.split(KEY, 5)
    ]
    assert np.std(values) < 0.05 and lost < min(values) - 10


def test_what_it_cannot_do_is_refused():
    counts = dataclasses.replace(BENT, transition=lambda p, x, t, u: qn.StudentT(3.0, x, 1.0))
    with pytest.raises(ValueError, match="needs a `transition` that returns qn.Normal"):
        qn.log_likelihood(counts, PARAMS, Y, key=KEY, method="lookahead")
    wide = qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(300), 1.0),
        lambda p, x, t, u: qn.Normal(x, 1.0),
        lambda p, x, t, u: qn.Normal(x[0], p["r"]),
    )
    with pytest.raises(ValueError, match='10,000 steps, 300 states.*`method="bootstrap"`'):
        qn.log_likelihood(wide, PARAMS, np.zeros(10_000), key=KEY, method="lookahead")


@pytest.mark.parametrize(
    "law_at",
    [
        lambda x: qn.Normal(x, -jnp.exp(x[::-1])),
        lambda x: qn.Poisson(jnp.exp(x)),
        lambda x: qn.Gamma(2 + x**2, jnp.exp(x)),
        lambda x: qn.MultivariateNormal(x, factor=jnp.eye(2) + jnp.outer(x, x[::-1] ** 2)),
    ],
)
@pytest.mark.parametrize("observed", [[True, True], [False, True]])
def test_the_guides_densities_have_the_slopes_of_the_exact_ones(law_at, observed):
    def slopes(density):
        def at(x):
            return density(law_at(x), jnp.array([3.0, 1.0]), jnp.array(observed), not observed[0])

        return jax.jit(lambda x: jnp.vstack([jax.grad(at)(x), jax.hessian(at)(x)]))(
            np.r_[0.3, -0.6]
        )

    assert_allclose(slopes(observing.for_guide), slopes(observing.log_density), atol=1e-9)
