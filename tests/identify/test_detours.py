"""Each way out of a stalled climb, on a fit that ends well with it and badly without it."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fits import KEY, START, exact, first_state, fit, maximise, regression

import qngp_jax as qn
from benchmarks.identify import trust
from benchmarks.paper import paper_toy
from qngp_jax.identify import phases
from qngp_jax.identify.climbers import bhhh, quasi_newton
from qngp_jax.identify.objective import Evaluations
from qngp_jax.identify.parameterisation import flat_values
from qngp_jax.identify.search import detours, moves


def without(patch, *scouts):
    for stage, own in detours.STAGES.items():
        patch.setitem(detours.STAGES, stage, [one for one in own if one not in scouts])


def gain(call, *idle):
    """What `call` returns, and how much less without some scouts, or with (module, name) zero."""
    with warnings.catch_warnings(action="ignore"):
        own = call()
        with pytest.MonkeyPatch.context() as patch:
            without(patch, *idle) if callable(idle[0]) else patch.setattr(*idle, 0)
            return own, own - call()


def height(state):
    return np.median(state.replicates.values)


def test_a_saddle_is_left(monkeypatch):
    model = regression(lambda p, t: qn.Normal(p["a"] * p["b"] * p["c"], 1.0))
    y, start = 3 + np.random.default_rng(0).normal(size=50), dict.fromkeys("abc", 0.0)

    def call():
        return qn.fit(model, start, y, key=KEY, stderr=False).log_likelihood

    without(monkeypatch, detours.from_other_starts)  # which would also do
    own, gained = gain(call, detours.off_a_saddle)
    assert abs(own + 25 * np.log(2 * np.pi) + 25 * y.var()) < 1e-3 and gained > 100


def test_a_variance_comes_back_from_near_zero():
    def call():
        return exact(fit(START | {"q": 1e-7}, stderr=False).params)

    own, gained = gain(call, detours.towards_boundaries)
    assert maximise(exact)[1] - own < 1e-3 and gained > 5


def test_ground_that_an_optimiser_loses_is_regained():
    downhill = optax.chain(optax.adam(0.1), optax.scale(-1))

    def call():
        return exact(fit(optimizer=downhill, max_iterations=30, stderr=False).params)

    own, gained = gain(call, detours.best_so_far)
    assert own > exact(START) - 1e-6 and gained > 10


def toy_state(run, attempt, **place):
    """A fit of the paper's nonlinear benchmark, which has got as far as `place`."""
    (start, y, _), key = paper_toy.setting(run), jax.random.key(attempt)
    options = {"key": key, "method": "bootstrap", "num_particles": 50, "stderr": False}
    state = first_state(qn.fit, paper_toy.MODEL, start, y, **options)
    if not place:
        return state
    point = state.objective.problem.parameterisation.to_free(flat_values(place))
    state = state.moved_to(state.climber.but(estimate=point))
    return moves.take_over(state)


def finished(state):
    phase = phases.search if state.replicates is None else phases.climb
    while phase is not None:
        phase, state = phase(state)
    return state


def is_rescued(state_for, least_gain, *idle):
    """Whether some fit reaches the top only with this help. Without it, the others get lucky."""

    def rescues(attempt):
        own, gained = gain(lambda: height(finished(state_for(attempt))), *idle)
        return own > -40 and gained > least_gain

    return any(map(rescues, range(10)))


@pytest.mark.slow
def test_annealing_frees_a_filter_that_has_lost_track():
    assert is_rescued(lambda attempt: toy_state(attempt, attempt), 20, detours.by_annealing)


@pytest.mark.slow
def test_a_second_annealing_begins_elsewhere():
    def lost(attempt):
        state = toy_state(25, attempt, a=0.894, b=-33.9, c=5.99, d=0.0346, q=0.747, r=4.29)
        return state.having_tried("annealing")

    assert is_rescued(lost, 20, detours, "NUM_RIVALS")


@pytest.mark.slow
def test_more_noise_leaves_a_narrow_maximum():
    def stuck(attempt):
        return toy_state(1, attempt, a=0.49639, b=23.972, c=7.8777, d=0.05315, q=1e-10, r=0.1076)

    assert is_rescued(stuck, 1, detours.with_more_noise_or_none)


@pytest.mark.slow
def test_a_poor_warm_start_is_dropped(monkeypatch):
    """An angle's path that has slipped by a whole turn is a mode, and a bad one."""
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.1),
        lambda p, x, t, u: qn.Normal(x, p["q"]),
        lambda p, x, t, u: qn.Normal(jnp.stack([jnp.sin(x), jnp.cos(x)]), 0.1),
        {"q": qn.positive},
    )
    y = qn.simulate(model, {"q": 0.2}, key=KEY, num_steps=40)[1]
    state = first_state(qn.fit, model, {"q": 0.2}, y, key=KEY)
    ((cold,),) = state.objective([state.estimate]).warm_starts[0]
    path = cold.path

    def from_states(states):
        start = cold._replace(path=path._replace(states=states))
        objective = dataclasses.replace(state.objective, warm_start=([start],))
        return moves.replicate(state.but(objective=objective))

    sound, slipped = from_states(path.states), np.array(path.states)
    slipped[20:] += 2 * np.pi
    assert height(from_states(slipped)) < height(sound) - 20
    without(monkeypatch, detours.best_so_far, detours.towards_boundaries)
    mended = detours.try_elsewhere(from_states(slipped), "on the way")[0]
    assert height(mended) > height(sound) - 0.5
    assert abs(height(from_states(np.nan * slipped)) - height(sound)) < 0.5


def test_qngp_begins_again_where_its_curvature_is_far_too_large():
    def call():
        return np.mean([climb(seed) for seed in range(20)])

    def climb(seed):
        random, information = np.random.default_rng(seed), np.eye(3)
        climber = quasi_newton.QNGP.begin(np.ones(3), np.diag([1, 1, 1e-3]), np.zeros(3, bool))
        blank = Evaluations(*[None] * len(Evaluations._fields))
        for _ in range(40):
            value, gradient = (
                -climber.point @ climber.point / 2,
                random.normal(size=3) - climber.point,
            )
            seen = blank._replace(values=value, gradients=gradient, informations=information)
            climber = climber.advance(seen)
        return -abs(climber.estimate[2])

    own, gained = gain(call, quasi_newton, "MOST_RESTARTS")
    assert own > -0.4 and gained > 0.4


def test_a_regime_that_dies_out_is_brought_back(monkeypatch):
    monkeypatch.setattr(bhhh, "VANISHED", 0)  # so that it does die
    random = np.random.default_rng(0)
    y = np.repeat([-2.0, 2.0] * 4, 10) + random.normal(size=80)
    start = {"P": [[0.9, 0.1], [0.1, 0.9]], "mean": [0.0, 9.0], "scale": [2.0, 0.5]}

    def call():
        means = qn.fit(qn.models.markov_switching(), start, y, key=KEY).params["mean"]
        return -np.abs(np.sort(means) - [-2, 2]).max()

    own, gained = gain(call, detours.from_other_starts)
    assert own > -0.4 and gained > 1


def test_a_regime_that_barely_shows_is_not_thrown_out_of_sight(monkeypatch, float32):
    without(monkeypatch, detours.from_other_starts)
    _, model, packed, _ = trust.kind_and_model("regimes of returns")
    (y,), _, start = trust.problem("regimes of returns", 39)

    def call():
        return qn.fit(model, packed(start), y, key=KEY).log_likelihood

    assert gain(call, bhhh, "VANISHED")[1] > 50


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [("switching noise", 21), ("outliers", 24)])
def test_fits_that_once_stopped_short(kind, seed, float32, lenient_ranks):
    """On a plateau that runs diagonally, and where a guide among modes had a biased score."""
    run = trust.one_run(kind, seed)
    assert run["converged"] and not run["warnings"] and run["short"] < trust.SHORT


def test_steps_lengthen_where_they_agree():
    """Far from a level with known noise, the scores' outer product overstates the curvature."""
    model = regression(lambda p, t: qn.Normal(p["level"], 1.0))
    state = first_state(qn.fit, model, {"level": 0.0}, 300 + np.sin(np.arange(50)), key=KEY)
    climber = moves.approaching(state, state.estimate)
    climbers = moves.climb(state, [climber], moves.is_settled, moves.MOST_APPROACH_STEPS)[1]
    assert abs(climbers[0].estimate[0] - 300) < 10  # near enough for BFGS
