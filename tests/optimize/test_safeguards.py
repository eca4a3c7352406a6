"""Small troubles, on which a run must still find the minimum."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from benchmarks.cases import large_problems, problems

# Each with its start. All have a least value of zero.
LOSSES = {
    "bowl": (lambda x: (x[0] ** 2 + 100 * x[1] ** 2) / 2, [3.0, 2.0]),
    "valley": (problems.rosenbrock_loss, [-1.2, 1.0]),
    "cone": (lambda x: jnp.sqrt(1 + x @ x) - 1, [30.0, 20.0]),
    "well": (lambda x: 1 - jnp.exp(-x @ x / 2), [2.0, 1.5]),
    "wall": (lambda x: jnp.sum(jnp.exp(x) - x - 1), [-30.0, -20.0]),
    "cliff": (lambda x: jnp.sum(jnp.exp(20 * x) / 20 - x - 0.05), [-30.0, -20.0]),
    "edge": (lambda x: jnp.sum(x - 2 * jnp.sqrt(x) + 1), [300.0, 50.0]),
    "saddle": (lambda x: (x[0] * x[1] + 1) ** 2 + (x @ x - 2) ** 2 / 10, [1.0, 1.0]),
    "steep": (lambda x: jnp.sum(jnp.cosh(x) - 1), [40.0, 3.0]),
    "ripple": (lambda x: jnp.sum(x**2 / 20 + 1 - jnp.cos(x)), [1.5, 2.5]),
}
STEPS = np.arange(300)
IS_LATE, IS_ONCE = STEPS >= 150, STEPS == 140
KEYS = jax.random.split(jax.random.key(0), 9)


def loss_of(index, x):
    return jax.lax.switch(index, [loss for loss, _ in LOSSES.values()], x)


@functools.cache
def loop(**options):
    optimizer = qn.qngp(**options)

    def run(index, start, key, troubles):
        def step(carry, now):
            (x, state), (count, noise, error, shift) = carry, now
            error += noise * jax.random.normal(jax.random.fold_in(key, count), (2,))
            gradient = jax.grad(loss_of, 1)(index, x - shift) + error
            update, state = optimizer.update(gradient, state, x)
            return (x + update, state), loss_of(index, qn.averaged_params(state) - shift)

        return jax.lax.scan(step, (start, optimizer.init(start)), (STEPS, *troubles))[1]

    return jax.jit(run)


def losses(name, noise=0.0, error=0.0, shift=0.0, **options):
    """The median over keys, at each step. The troubles may differ from step to step."""
    troubles = [np.broadcast_to(trouble, 300).astype(float) for trouble in (noise, error, shift)]
    index, start = list(LOSSES).index(name), np.array(LOSSES[name][1])
    return np.median([loop(**options)(index, start, key, troubles) for key in KEYS], axis=0)


def test_a_step_up_a_wall_is_undone():
    assert losses("wall")[100] < 1e-8


def test_steps_stay_near_those_that_went_well():
    assert losses("edge")[100] < 1e-8


def test_steps_shorten_after_crossing_a_valley():
    assert losses("well")[10] < 0.1


def test_a_gradient_whose_square_overflows_is_forgotten():
    assert losses("bowl", noise=1.0, error=1e200 * (STEPS == 2))[100] < 0.1


def test_the_slope_high_up_a_wall_leaves_the_steps_their_length():
    assert losses("cliff", noise=1.0)[-1] < 0.008


def test_an_outlier_does_not_hide_that_the_minimum_has_moved():
    error = 1e4 * np.isin(STEPS, [140, 143])
    assert losses("bowl", noise=0.01, error=error, shift=0.1 * IS_LATE)[200] < 1e-5


def test_the_noise_is_measured_again_once_it_has_fallen():
    assert losses("steep", noise=0.01)[-1] < 1e-3


def test_a_nan_in_every_fourth_gradient_costs_only_its_turn():
    assert losses("bowl", noise=0.01, error=np.where(STEPS % 4 == 3, np.nan, 0))[40] < 0.01


def test_a_symmetric_start_leaves_the_saddle_soon():
    assert losses("saddle")[40] < 1e-3


def test_steps_lengthen_again_when_the_noise_dies_down():
    assert losses("valley", noise=np.where(IS_LATE, 1e-3, 1))[-1] < 1e-3


def test_a_direction_that_is_far_too_stiff_softens():
    assert losses("steep", noise=1.0)[-1] < 0.5


def test_steps_under_too_stiff_a_curvature_count_for_less():
    assert losses("cliff", noise=1.0)[100] < 2


def test_outliers_leave_the_curvature_as_it_was():
    assert losses("valley", noise=0.01, error=-1e4 * (STEPS % 37 == 12))[-1] < 1e-4


def test_probes_find_that_a_guess_at_the_curvature_is_far_too_large():
    assert losses("bowl", prior_mean=1e20, memory=5)[100] < 1e-8


def test_with_secants_a_step_that_went_uphill_is_undone():
    assert losses("cone", dense_up_to=0)[40] < 1e-8


def test_with_secants_steps_stay_in_the_first_basin():
    assert losses("ripple", dense_up_to=0)[40] < 1e-8


def test_with_secants_a_jam_passes_to_adaptive_steps():
    assert losses("bowl", shift=0.1 * IS_LATE, dense_up_to=0)[-1] < 1e-3


def test_adaptive_steps_wait_out_a_nan():
    error = np.where(STEPS % 4 == 3, np.nan, 0)
    assert losses("bowl", noise=1.0, error=error, dense_up_to=0)[-1] < 0.1


def test_adaptive_steps_cut_an_outlier_down():
    assert losses("bowl", noise=1.0, error=1e6 * IS_ONCE, dense_up_to=0)[-1] < 0.1


@jax.jit
def minimized(index, start, key, noise):
    def fun(x, key):
        error = noise * jax.random.normal(key, (3,))
        return loss_of(index, x) + error[0] + error[1:] @ (x - jax.lax.stop_gradient(x))

    return qn.minimize(fun, start, key=key, max_evaluations=300)


@pytest.mark.parametrize("name", ["cone", "well", "wall", "steep", "ripple"])
def test_it_converges_where_the_value_is_lost_in_rounding_before_the_gradient(name):
    for start in np.random.default_rng(0).normal(size=(10, 2)):
        result = minimized(list(LOSSES).index(name), start, KEYS[0], np.zeros(3))
        assert result.converged and result.num_evaluations < 60
        assert np.abs(result.params).max() < 1e-7


def test_values_reject_a_step_over_a_ridge():
    for start in np.random.default_rng(0).uniform(-30, 30, size=(30, 2)):
        points = minimized(list(LOSSES).index("ripple"), start, KEYS[0], np.zeros(3)).trace.params
        assert (
            np.diff([LOSSES["ripple"][0](point) for point in np.asarray(points)[:15]]).max() < 1e-6
        )


@pytest.mark.parametrize("name", ["valley", "ripple"])
def test_a_value_that_was_low_by_chance_does_not_block_exact_gradients(name):
    index, start = list(LOSSES).index(name), np.array(LOSSES[name][1])
    for key in jax.random.split(KEYS[0], 100):
        assert minimized(index, start, key, np.array([1.0, 0, 0])).num_evaluations < 150


def test_a_start_on_a_saddle_is_no_minimum():
    result = minimized(list(LOSSES).index("saddle"), np.zeros(2), KEYS[0], np.zeros(3))
    assert result.converged and LOSSES["saddle"][0](result.params) < 1e-8


def test_a_large_coordinate_that_cannot_reach_its_best_value_does_not_stop_the_others(float32):
    @jax.jit
    def run(large, coupling, share):
        def fun(x):
            gap = x[0] - large - 0.3 + coupling * (x[1] - 1)
            return 100 * gap**2 + problems.rosenbrock_loss(x[1:])

        return qn.minimize(fun, jnp.array([share * large, -1.2, 1.0]))

    for coupling, share in [(0.0, 0.9), (0.01, 0.9), (0.01, 1.0)]:
        result = run(1e6, coupling, share)
        assert result.converged and result.num_evaluations < 300
        assert_allclose(result.params[1:], 1, atol=0.05)


def test_a_slope_that_is_slight_in_each_of_many_coordinates_is_seen():
    def fun(x, key):
        return 0.1 * x.sum() + jax.random.normal(key, (200,)) @ (x - jax.lax.stop_gradient(x))

    assert not qn.minimize(fun, np.ones(200), key=KEYS[0], max_evaluations=500).converged


def ended(optimizer, loss, start, num_steps, searches=False):
    """The last iterate."""

    def step(carry, key):
        x, state = carry
        value, gradient = jax.value_and_grad(loss)(x, key)
        given = {"value": value, "value_fn": loss, "key": key} if searches else {}
        update, state = optimizer.update(gradient, state, x, **given)
        return (optax.apply_updates(x, update), state), None

    keys = jax.random.split(KEYS[0], num_steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]


def test_steps_shorten_after_a_search_that_met_only_nan():
    loss, start = LOSSES["edge"]
    x = ended(qn.qngp(prior_mean=1e-12), lambda x, key: loss(x), np.array(start), 100, True)
    assert_allclose(x, 1, atol=1e-3)


def test_weight_decay_leaves_the_minimum_of_the_values():
    optimizer = optax.chain(optax.add_decayed_weights(10.0), qn.qngp())
    x = ended(optimizer, lambda x, key: jnp.array([1, 30]) @ (x - 3) ** 2, np.ones(2), 50, True)
    assert_allclose(x, [1 / 2, 18 / 7], atol=1e-3)


def test_a_flat_direction_stays_put_in_a_long_run():
    def loss(x, key):
        return (x[0] + 3 * x[1] - 1 + jax.random.normal(key)) ** 2

    early, late = (ended(qn.qngp(), loss, np.array([6.0, 6, 3]), n) for n in (200, 20_000))
    assert_allclose(late[0] + 3 * late[1], 1, atol=0.3)
    assert_allclose(late, early, atol=0.3)
    assert late[2] == 3


@pytest.mark.slow
def test_sparse_gradients_do_not_let_the_steps_grow(float32):
    problem = large_problems.embeddings()
    start = problem.start(KEYS[0])
    assert problem.score(ended(qn.qngp(), problem.loss, start, 1000)) < problem.score(start) / 4
