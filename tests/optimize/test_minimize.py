import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from benchmarks.cases import problems
from qngp_jax import plot

KEY = jax.random.key(0)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def eggholder(x):
    y = x[1] + 47
    return -y * jnp.sin(jnp.sqrt(jnp.abs(x[0] / 2 + y))) - x[0] * jnp.sin(
        jnp.sqrt(jnp.abs(x[0] - y))
    )


def zakharov(x):
    weighted = jnp.arange(1, len(x) + 1) @ x / 2
    return x @ x + weighted**2 + weighted**4


PLANE = {
    "rosenbrock": (problems.rosenbrock_loss, [0.0, 0.0]),
    "himmelblau": (himmelblau, [1.0, 1.0]),
    "matyas": (lambda x: 0.26 * x @ x - 0.48 * x[0] * x[1], [6.0, 6.0]),
    "eggholder": (eggholder, [6.0, 6.0]),
    "ridge": (lambda x: (x[0] + x[1] - 1) ** 2, [6.0, 6.0]),
    "zero at the start": (lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 1, [0.0, 0.0]),
    "at the minimum": (lambda x: x @ x, [0.0, 0.0]),
    "edge": (lambda x: jnp.sum(30 * x - jnp.log(x) - jnp.sqrt(x)), [5.0, 1.0]),
    "slope": (lambda x: x[0] + x[1] ** 2, [1.0, 1.0]),
    "nan": (lambda x: jnp.sqrt(x[0]), [-1.0, 0.0]),
}


@jax.jit
def on_the_plane(index, start, noise, key):
    def fun(x, key):
        error = noise * jax.random.normal(key, (3,))
        value = jax.lax.switch(index, [function for function, _ in PLANE.values()], x)
        return value + error[0] + error[1:] @ (x - jax.lax.stop_gradient(x))

    return qn.minimize(fun, start, key=key, max_evaluations=500)


def solve(name, noise=0.0, key=KEY):
    return on_the_plane(list(PLANE).index(name), np.array(PLANE[name][1]), noise, key)


@pytest.mark.parametrize("name", list(PLANE)[:-2])
def test_without_noise_it_converges(name):
    result = solve(name)
    assert jnp.linalg.norm(jax.grad(PLANE[name][0])(result.params)) < 1e-5
    assert result.converged


def test_zakharov_from_afar():
    result = qn.minimize(
        lambda x, key: zakharov(x),
        [600, 700, 200, 100, 90, 1000],
        key=jax.random.PRNGKey(0),
        max_evaluations=500,
    )
    assert jnp.linalg.norm(jax.grad(zakharov)(result.params)) < 1e-5
    assert result.converged and "working precision" in result.message
    assert result.trace.num_evaluations[-1] == result.num_evaluations < 500
    assert len(plot.parameters(result).lines) == 6


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_no_false_convergence(noise):
    slope, nan = solve("slope", noise), solve("nan", noise)
    assert not slope.converged and np.isfinite(slope.params).all() and slope.num_evaluations <= 500
    assert not nan.converged and "NaN" in nan.message and nan.num_nonfinite > 0


@pytest.mark.slow
def test_no_average_is_taken_across_a_curved_valley():
    def valley(x):
        return 5 * (x[1] - x[0] ** 2) ** 2

    def fun(x, key):
        return valley(x) + jax.random.normal(key, (2,)) @ (x - jax.lax.stop_gradient(x))

    results = [qn.minimize(fun, [2, 0], key=key) for key in jax.random.split(KEY, 20)]
    assert max(valley(result.params) for result in results) < 0.2  # the long average gives 0.7
    assert max(result.num_evaluations for result in results) <= 2000


def test_a_gradient_that_leads_uphill_returns_the_start():
    def fun(x, key):
        error = 0.1 * jax.random.normal(key, (3,))
        return x @ x + error[0], x - 3 + error[1:]

    result = qn.minimize(fun, np.ones(2), key=KEY, has_gradient=True, max_evaluations=500)
    assert not result.converged and result.params @ result.params <= 2.1


def test_misra1a_whose_parameters_differ_by_a_million(float32):
    """Misra's measurements and the certified minimum, from NIST's reference data sets."""
    x = [
        77.6,
        114.9,
        141.1,
        190.8,
        239.9,
        289,
        332.8,
        378.4,
        434.8,
        477.3,
        536.8,
        593.1,
        689.1,
        760,
    ]
    y = [
        10.07,
        14.73,
        17.94,
        23.93,
        29.61,
        35.18,
        40.02,
        44.82,
        50.76,
        55.05,
        61.01,
        66.4,
        75.47,
        81.78,
    ]

    def squares(b):
        return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * np.array(x))) - np.array(y)) ** 2)

    for start in ([500, 1e-4], [250, 5e-4], [239, 5.4e-4]):
        result = qn.minimize(squares, np.array(start))
        assert result.converged
        assert_allclose(squares(result.params), 0.12455, rtol=1e-3)


def test_one_large_coordinate_does_not_stop_the_others(float32):
    @jax.jit
    def run(large, share):
        def fun(x):
            return (x[0] - large - 0.3) ** 2 + problems.rosenbrock_loss(x[1:])

        return qn.minimize(fun, jnp.array([share * large, -1.2, 1.0]))

    for large, share in itertools.product([1.0, 1e3, 1e6], [1.0, 0.9]):
        result = run(large, share)
        assert result.converged
        assert_allclose(result.params[1:], 1, atol=0.01)


def test_it_recovers_from_a_region_of_nan():
    result = solve("edge", 0.1)
    assert result.num_nonfinite > 0 and result.converged
    assert_allclose(result.params, solve("edge").params, rtol=1e-2)


@functools.cache
def scorer(dtype):
    problem = problems.quadratic(10)

    def score(key, x_unit, f_unit, shift):
        def fun(z, key):
            value, gradient = problem.sample(z / x_unit, key)
            return f_unit * value + shift, f_unit / x_unit * gradient

        start_key, key = jax.random.split(key)
        result = qn.minimize(
            fun, (x_unit * problem.start(start_key)).astype(dtype), key=key, has_gradient=True
        )
        return problem.score(result.params / x_unit), result.converged

    return jax.jit(score)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("units", [(1.0, 1.0, 0.0), (1e-4, 1e4, 0.0), (1e4, 1e-4, 1e3)])
def test_it_nears_the_noise_limit_in_any_units(dtype, units):
    scores, converged = np.transpose(
        [scorer(dtype)(key, *units) for key in jax.random.split(KEY, 7)]
    )
    assert np.median(scores) < 3 and scores.max() < 90 and converged.all()


@pytest.mark.slow
def test_a_start_at_zero_finds_its_scale_amid_noise():
    """Zero gives no scale, so in these units the first step is far too short to show curvature."""
    problem = problems.logistic()

    def fun(z, key):
        value, gradient = problem.sample(z / 1e4, key)
        return value, gradient / 1e4

    runs = [
        qn.minimize(fun, np.zeros(11), key=key, has_gradient=True)
        for key in jax.random.split(KEY, 5)
    ]
    assert np.median([problem.score(run.params / 1e4) for run in runs]) < 20


def test_a_flat_direction_does_not_wander():
    def fun(x, key):
        return (x[0] + x[1] - 1 + jax.random.normal(key)) ** 2

    assert_allclose(qn.minimize(fun, [6, 6, 3], key=KEY).params, [0.5, 0.5, 3], atol=0.1)


@pytest.mark.slow
def test_a_tolerance_stops_each_run_under_vmap():
    def run(centre, key):
        return qn.minimize(
            lambda x, key: (x - centre + jax.random.normal(key)) ** 2, 9, key=key, tolerance=0.01
        )

    result = jax.vmap(run)(jnp.arange(20.0), jax.random.split(KEY, 20))
    assert result.converged.all() and (result.num_evaluations < 1000).all()
    assert jnp.mean((result.params - jnp.arange(20)) ** 2) < 0.02


def test_no_factorisation_is_batched_on_a_cpu():
    """Batched LAPACK calls can deadlock jaxlib's thread pool."""
    run = jax.vmap(lambda x: qn.minimize(lambda x, key: x @ x, x, key=KEY).params)
    calls = [
        line
        for line in jax.jit(run).lower(np.ones((17, 3))).as_text().splitlines()
        if "@lapack" in line
    ]
    assert calls and not any("tensor<17x" in call for call in calls)


def test_a_network_trains_with_the_structured_model(float32, lenient_ranks):
    problem = problems.mlp()
    result = qn.minimize(
        problem.sample, problem.start(KEY), key=KEY, has_gradient=True, max_evaluations=500
    )
    assert problem.loss(result.params) < 0.1


def test_a_closed_over_start_under_jit_and_map_with_aux():
    start = jnp.array([1.0, 2.0])

    def solve(centre):
        def fun(x):
            return jnp.sum((x - centre) ** 2), {"total": x.sum()}

        return qn.minimize(fun, start, has_aux=True, max_evaluations=100)

    result = jax.jit(lambda centres: jax.lax.map(solve, centres))(jnp.array([3.0, -1.0]))
    assert result.converged.all() and (result.num_evaluations <= 100).all()
    assert_allclose(result.aux["total"], [6, -2], atol=1e-6)


def test_an_equinox_model_goes_in_and_comes_out_whole(lenient_ranks):
    model = eqx.nn.MLP(1, 1, 1, 1, activation=jnp.tanh, key=KEY)
    result = qn.minimize(lambda model: (model(jnp.ones(1))[0] - 2) ** 2, model)
    assert_allclose(result.params(jnp.ones(1)), 2, atol=1e-6)


def test_differentiating_it_is_refused_in_one_error():
    def minimum(centre):
        return qn.minimize(lambda x: (x - centre) ** 2, 0.0).params

    with pytest.raises(TypeError, match="cannot be differentiated.*stop_gradient"):
        jax.grad(minimum)(1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": {"w": np.nan}}, r"params\['w'\].*NaN"),
        ({"params": {}}, "empty"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"fun": lambda x, key: x}, "one real number"),
        ({"fun": lambda x, key: (x[0], x)}, "has_gradient=True"),
        ({"has_aux": True}, r"\(value, aux\)"),
        ({"fun": lambda x, key, data: x @ x}, "Close over"),
        ({"bounds": (0, 1, 2)}, r"\(low, high\)"),
        ({"bounds": (1, 0)}, "bound"),
        ({"bounds": (np.zeros(3), 1)}, "shape"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"has_gradient": True}, r"\(value, gradient\)"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qn.minimize(**{"fun": lambda x, key: x @ x, "params": np.ones(2), "key": KEY} | change)


def test_a_constant_plateau_is_no_minimum():
    result = qn.minimize(lambda x: jnp.sum(jnp.floor(x) ** 2), np.array([3.5, 4.5]))
    assert not result.converged and "constant around the start" in result.message


def test_a_plateau_reached_on_the_way_has_a_warning():
    result = qn.minimize(lambda x: jnp.maximum(x[0], 0) ** 3 + (x[1] - 1) ** 2, np.array([-1.0, 3]))
    assert "level in some direction" in result.message and np.isnan(result.stderr).all()


def test_standard_errors_match_the_sandwich():
    hessian, deviations = np.array([[2.0, 1], [1, 30]]), np.array([0.3, 1])

    def fun(x, key):
        return x @ hessian @ x / 2, hessian @ x + deviations * jax.random.normal(key, (2,))

    options = {"has_gradient": True, "max_evaluations": 300}
    runs = [qn.minimize(fun, [3, 3], key=key, **options) for key in jax.random.split(KEY, 20)]
    inverse = np.linalg.inv(hessian)
    efficient = np.sqrt(np.diag(inverse * deviations[None] ** 2 @ inverse) / 300)
    assert_allclose(np.nanmedian([run.stderr for run in runs], axis=0), 1.3 * efficient, rtol=0.3)
    curvature = np.nanmedian([np.diag(run.hessian) for run in runs], axis=0)
    assert_allclose(curvature, np.diag(hessian), rtol=0.25)


def test_a_coordinate_on_a_bound_has_no_standard_error():
    result = qn.minimize(lambda x: jnp.sum((x - 3) ** 2), np.zeros(2), bounds=(0, [1, 5]))
    assert np.isnan(result.stderr).tolist() == [True, False] and "on a bound" in result.message


def test_twenty_five_evaluations_near_the_noise_limit_of_a_quadratic():
    problem = problems.quadratic(2, 100)
    options = {"has_gradient": True, "max_evaluations": 25}
    runs = [
        qn.minimize(problem.sample, problem.start(key), key=key, **options)
        for key in jax.random.split(KEY, 9)
    ]
    assert np.median([problem.score(run.params) for run in runs]) * 25 / problems.BUDGET < 3


@pytest.mark.parametrize("law", ["antoine", "arrhenius"])
def test_badly_scaled_least_squares_is_solved_or_says_not(float32, law):
    kelvin = np.linspace(280, 370, 12)
    curve, truth, start = {
        "antoine": (lambda b: b[0] - b[1] / (kelvin + b[2]), [8.1, 1730, -39.7], [5, 1000, 0]),
        "arrhenius": (
            lambda b: b[0] * jnp.exp(-b[1] / kelvin) + b[2],
            [1e6, 5e3, 0],
            [1e5, 4e3, 0],
        ),
    }[law]
    y = np.asarray(curve(np.array(truth))) + 1e-3 * np.random.default_rng(0).normal(size=12)
    result = qn.minimize(lambda b: jnp.sum((curve(b) - y) ** 2), np.array(start, float))
    lowest = np.sum((curve(np.array(truth)) - y) ** 2)
    assert np.sum((curve(result.params) - y) ** 2) < 1.05 * lowest or not result.converged


def test_two_pairs_for_two_parameters_are_refused():
    with pytest.raises(ValueError, match="as in SciPy"):
        qn.minimize(lambda x: x @ x, np.ones(2), bounds=[(0, 5), (0, 5)])


def test_it_leaves_a_steep_bound(float32):
    slopes = np.array([1.0, 3.0, 8.0, 1.0])
    start = jnp.array([0.0, 1, 1, 1])
    result = qn.minimize(lambda w: jnp.sum(slopes * w - jnp.sqrt(w)), start, bounds=(1e-12, None))
    assert result.converged
    assert_allclose(result.params, 1 / (4 * slopes**2), rtol=1e-3)


def test_a_coordinate_with_coarse_steps_does_not_hold_back_one_that_is_coupled_to_it(float32):
    def fun(w):
        return (w[0] - 1e8) ** 2 + 1.9 * (w[0] - 1e8) * (w[1] - 3) + (w[1] - 3) ** 2

    result = qn.minimize(fun, jnp.array([1e8 + 800, 0]))
    assert result.converged and fun(result.params) < 1e-6


def test_a_long_gentle_slope_under_loud_noise_is_no_minimum():
    def fun(w, key):
        return jnp.sum(jnp.sqrt(1 + (w - 100) ** 2)) + 3 * jax.random.normal(key, (2,)) @ w

    keys = jax.random.split(jax.random.key(3), 40)
    runs = jax.lax.map(
        lambda key: qn.minimize(fun, jnp.zeros(2), key=key, max_evaluations=300), keys
    )
    errors = np.abs(runs.params - 100).max(axis=1)
    assert errors.max() > 20 > errors[runs.converged].max(initial=0)


def test_a_tolerance_is_met_where_it_is_claimed():
    root = np.linalg.cholesky(0.95 ** np.abs(np.subtract.outer(*[np.arange(20)] * 2)))

    def fun(x, key):
        return jnp.sum(((x - 1) @ root + jax.random.normal(key, (20,))) ** 2) / 2

    keys = jax.random.split(KEY, 10)
    runs = jax.lax.map(lambda key: qn.minimize(fun, jnp.zeros(20), key=key, tolerance=0.2), keys)
    excess = np.sum(((runs.params - 1) @ root) ** 2, axis=1) / 2
    assert runs.converged.sum() >= 9 and excess[runs.converged].max() < 0.2


def test_many_parameters_without_noise():
    result = qn.minimize(lambda x: jnp.sum(jnp.cosh(jnp.diff(x, prepend=0) - 0.01)), np.zeros(150))
    assert result.converged
    assert_allclose(result.params, 0.01 * np.arange(1, 151), atol=1e-4)


def test_neither_a_slope_without_end_nor_the_foot_of_a_jump_is_converged(float32):
    def stepped(x):
        return (x[0] + x[1] + 1) ** 2 + x[1] ** 2 + 1e4 * (x[0] < 0)

    assert not qn.minimize(lambda x: x.sum(), jnp.zeros(2)).converged
    result = qn.minimize(stepped, jnp.ones(2))
    assert not result.converged or stepped(result.params) < 0.501
