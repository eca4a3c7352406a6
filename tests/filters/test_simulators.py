"""Simulators against exact chains and grids, in NumPy."""

import dataclasses

import grid
import jax
import jax.numpy as jnp
import linear
import numpy as np
import numpyro.distributions as numpyro
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy import stats
from unbiased import assert_unbiased

import qngp_jax as qn
from benchmarks.cases.trust_cases import forward
from qngp_jax.filters.bootstrap import forward as passes
from qngp_jax.programs import kept

KEY = jax.random.key(0)
COUNTS, SEEN = np.arange(70), np.array([9, 12, np.nan, 15, 8, 10])
Y = np.array([0.3, 1.4, 0.9, -0.6])


def herd(arrivals):
    """Survivors and arrivals, twice in each interval."""

    def transition(p, x, t, u):
        return qn.Simulator(lambda n, draw: draw(qn.Binomial(n, p["s"])) + arrivals(p, draw), x, 2)

    return qn.StateSpaceModel(
        lambda p: qn.Poisson(2.5 * p["m"]), transition, lambda p, x, t, u: qn.Poisson(x + 0.1)
    )


def exact_herd(p, arrivals):
    moves = stats.binom.pmf(COUNTS, COUNTS[:, None], p["s"]) @ arrivals.pmf(
        COUNTS - COUNTS[:, None]
    )
    first, seen = (
        stats.poisson.pmf(COUNTS, 2.5 * p["m"]),
        stats.poisson.pmf(SEEN[:, None], COUNTS + 0.1),
    )
    return forward(first, moves @ moves, seen)


HERD = herd(lambda p, draw: draw(qn.Poisson(p["m"])))
# A gamma rate makes the arrivals negative binomial.
MIXED = herd(lambda p, draw: draw(qn.Poisson(draw(qn.Gamma(p["m"], 1.0)))))
PARAMS = {"m": 4.0, "s": 0.6}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": "pathwise", "resample_below": 1.0, "runs": 1500},
        {"method": "lookahead", "runs": 1000},
    ],
    ids=["held", "followed", "guided"],
)
def test_counts_driven_by_a_continuous_draw(options):
    def exact(p):
        return exact_herd(p, stats.nbinom(p["m"], 0.5))

    assert_unbiased(MIXED, PARAMS, SEEN, exact, **options)


@pytest.mark.slow
def test_guided_competing_exits_of_counts():
    def transition(p, x, t, u):
        def step(n, draw):
            chances = jnp.stack([p["s"], (1 - p["s"]) / 3, (1 - p["s"]) * 2 / 3])
            return draw(qn.Multinomial(n, chances))[0] + draw(qn.NegativeBinomial(p["m"], 5.0))

        return qn.Simulator(step, x, 2)

    def exact(p):
        return exact_herd(p, stats.nbinom(5, 5 / (5 + p["m"])))

    model = dataclasses.replace(HERD, transition=transition)
    assert_unbiased(model, PARAMS, SEEN, exact, runs=1000, method="lookahead")


def test_float_counts_of_another_library(lenient_ranks):
    class Arrivals(numpyro.Poisson):
        def sample(self, key):
            return super().sample(key).astype(float)

    def transition(p, x, t, u):
        return qn.Simulator(lambda n, draw: n / 2 + draw(Arrivals(p["m"])), x)

    def exact(p):
        return np.log(stats.poisson.pmf(COUNTS, p["m"]) @ stats.norm.pdf(6, COUNTS + 1))

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(2.0, 0.0), transition, lambda p, x, t, u: qn.Normal(x, 1.0)
    )
    assert_unbiased(model, {"m": 4.0}, [np.nan, 6], exact, runs=500)


def switching(transition):
    return qn.StateSpaceModel(
        lambda p: {"level": qn.Normal(p["b"], 1.0), "regime": qn.Categorical([1 - p["c"], p["c"]])},
        transition,
        lambda p, x, t, u: qn.Normal(x["level"], 0.7),
    )


def as_parts(p, x, t, u):
    stays = jnp.where(x["regime"] == jnp.arange(2), p["c"], 1 - p["c"])
    level = qn.Normal(0.5 * x["level"] + p["b"] * x["regime"], p["q"])
    return {"level": level, "regime": qn.Categorical(stays)}


def as_simulator(p, x, t, u):
    return qn.Simulator(lambda x, draw: draw(as_parts(p, x, t, u)), x)


def exact_switching(p):
    points, width = grid.POINTS[::4], 4 * grid.WIDTH
    levels = [stats.norm.pdf(points, 0.5 * points[:, None] + p["b"] * k, p["q"]) for k in (0, 1)]
    c = p["c"]
    moves = np.block([[c * levels[0], (1 - c) * levels[0]], [(1 - c) * levels[1], c * levels[1]]])
    first = np.kron([1 - c, c], stats.norm.pdf(points, p["b"]))
    return forward(
        width * first, width * moves, stats.norm.pdf(Y[:, None], np.tile(points, 2), 0.7)
    )


@pytest.mark.slow
@pytest.mark.parametrize("transition", [as_parts, as_simulator])
def test_a_regime_beside_a_level(transition):
    params = {"b": 1.0, "c": 0.7, "q": 0.6}
    assert_unbiased(switching(transition), params, Y, exact_switching)


def diffusion(step, num_steps=3):
    return qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Simulator(lambda x, draw: step(p, x, draw), x, num_steps),
        lambda p, x, t, u: qn.Normal(x, 0.3),
    )


def exact_diffusion(mean, scale, num_steps=3):
    moves = grid.WIDTH * stats.norm.pdf(grid.POINTS, mean[:, None], np.reshape(scale, (-1, 1)))
    densities = stats.norm.pdf(Y[:, None], grid.POINTS, 0.3)
    first = grid.WIDTH * stats.norm.pdf(grid.POINTS)
    return forward(first, np.linalg.matrix_power(moves, num_steps), densities)


WAVY = diffusion(lambda p, x, draw: x - p["a"] * jnp.sin(x) + p["q"] * draw(qn.Normal(0.0, 1.0)))


def exact_wavy(p):
    return exact_diffusion(grid.POINTS - p["a"] * np.sin(grid.POINTS), p["q"])


def test_gaussian_draws_are_guided_within_an_interval():
    params = {"a": 0.3, "q": 0.5}
    assert_unbiased(WAVY, params, Y, exact_wavy, runs=100, num_particles=16, method="lookahead")


def test_a_linear_simulator_is_filtered_exactly():
    model = diffusion(lambda p, x, draw: draw(qn.Normal(p["a"] * x, p["q"])))
    params = {"a": 0.8, "q": 0.5}

    def exact(p):
        return exact_diffusion(p["a"] * grid.POINTS, p["q"])

    value, score = jax.value_and_grad(qn.log_likelihood, 1)(model, params, Y, method="kalman")
    assert_allclose(
        [value, *linear.flat(score)], [exact(params), *linear.slope(exact, params)], 1e-5
    )


def test_gamma_noise_over_no_time_has_no_slope():
    def moved(s):
        return qn.Simulator(lambda x, draw: x + draw(qn.Gamma(0 / s, 1 / s)), 1.0).sample(KEY)

    assert jax.value_and_grad(moved)(0.5) == (1, 0)


def test_a_step_may_count_itself():
    def step(x, draw, i):
        return 2 * x + jnp.array([1, 0, 3])[i]

    assert qn.Simulator(step, 1, 3).sample(KEY) == 15


@pytest.mark.slow
def test_a_threshold_on_a_draw_is_scored_by_holding_it():
    def transition(p, x, t, u):
        return qn.Simulator(lambda x, draw: 1.0 * (draw(qn.Normal(p["a"], 1.0)) > 0), x)

    def exact(p):
        chances = stats.norm.cdf([-p["a"], p["a"]])
        return np.log(stats.norm.pdf(Y[1:, None], [0, 1], 0.7) @ chances).sum()

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0), transition, lambda p, x, t, u: qn.Normal(x, 0.7)
    )
    y = np.append(np.nan, Y[1:])
    assert_unbiased(model, {"a": 0.3}, y, exact, runs=500)
    with pytest.raises(ValueError, match="cannot give the right gradient"):
        jax.grad(qn.log_likelihood, 1)(model, {"a": 0.3}, y, key=KEY, score="pathwise")


@pytest.mark.slow
def test_draws_that_are_not_kept_give_the_same_score(monkeypatch):
    def score(**options):
        return jax.grad(qn.log_likelihood, 1)(
            HERD, PARAMS, SEEN, key=KEY, num_particles=50, **options
        )

    stored = score()
    monkeypatch.setattr(passes, "HISTORY_BYTES", 0)
    monkeypatch.setattr(kept, "remembered", lambda model, key, compute: compute())  # compiles anew
    assert_allclose(linear.flat(score(score="paths")), linear.flat(stored))


def test_memory_hardly_grows_with_substeps():
    def needed(num_steps):
        model = diffusion(lambda p, x, draw: jnp.sin(draw(qn.Normal(x, p))), num_steps)
        score = jax.jit(jax.grad(lambda p: qn.log_likelihood(model, p, Y, key=KEY)))
        return score.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert needed(1_000_003) < 2**25


def test_a_parameter_behind_a_rounding_is_fitted():
    def transition(p, x, t, u):
        return qn.Simulator(lambda n, draw: draw(qn.Binomial(jnp.round(p["size"]), p["s"])), x)

    model = qn.StateSpaceModel(
        lambda p: qn.Normal(9.0, 0.0), transition, HERD.observation, {"s": qn.interval(0, 1)}
    )
    start = {"size": 20.0, "s": 0.5}
    with pytest.warns(UserWarning, match="'size' has no gradient"):
        jax.make_jaxpr(jax.grad(lambda p: qn.log_likelihood(model, p, SEEN, key=KEY)))(start)
    y = np.random.default_rng(0).poisson(np.random.default_rng(1).binomial(60, 0.5, 40))
    model = dataclasses.replace(
        model, observation=lambda p, x, t, u: qn.Poisson(x + 21.0 * (t == 0))
    )
    fit = qn.fit(model, start, y, key=KEY, fixed="s", num_particles=200)
    sizes, counts = np.arange(40, 90), np.arange(91)
    chances = scipy.stats.binom.pmf(counts[None], sizes[:, None], 0.5)
    exact = np.log(chances @ scipy.stats.poisson.pmf(y[None, 1:], counts[:, None])).sum(axis=1)
    top = np.argmax(exact)
    error = (2 * exact[top] - exact[top - 1] - exact[top + 1]) ** -0.5
    assert fit.converged and abs(fit.params["size"] - sizes[top]) < 1
    assert fit.stderr["size"] == pytest.approx(error, rel=0.2)


def test_a_draw_out_of_range_is_traced_to_its_parameter():
    with pytest.raises(ValueError, match=r"`transition` gives qn.Binomial a `probs` of 1.5.*'s'"):
        qn.log_likelihood(HERD, PARAMS | {"s": 1.5}, SEEN, key=KEY, num_particles=50)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, draw: jax.vmap(lambda x: draw(qn.Poisson(x)))(x[None])[0], "within vmap"),
        (lambda x, draw: jax.lax.cond(x > 0, lambda: draw(qn.Normal(x, 1)), lambda: x), "cond"),
        (lambda x, draw: draw(x), "takes a distribution"),
        (lambda x, draw: qn.Normal(x, 1.0), "Pass it to `draw`"),
        (lambda x, draw: {"x": x}, "Make them agree"),
        (lambda x: x, r"step with \(x, draw\)"),
    ],
)
def test_mistakes_in_a_step_are_named(step, message):
    model = dataclasses.replace(WAVY, transition=lambda p, x, t, u: qn.Simulator(step, x))
    with pytest.raises(TypeError, match=f"`transition`.*{message}"):
        qn.log_likelihood(model, {}, Y, key=KEY)


def test_large_counts_stay_exact_in_float32(float32):
    model = qn.models.sir(2_000_000_001, infected=1000)
    params = {"beta": 2.0, "mu": 1.0, "rho": 0.5, "concentration": 10.0}
    states, reports = qn.simulate(model, params, key=KEY, num_steps=20)
    assert (states["S"] + states["I"] + states["R"] == 2_000_000_001).all()
    assert (np.diff(states["R"]) == states["cases"][1:]).all() and reports.max() > 10**7
