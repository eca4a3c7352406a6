"""Fits of one linear model on the bootstrap filter, against its exact answers."""

import dataclasses
import functools
import logging
import warnings

import chex
import fits
import jax
import linear
import numpy as np
import optax
import pandas as pd
import pytest
from fits import KEY, START, Y, covariance_at, exact, first_state, maximise
from linear import SCALAR
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.filters import devices
from qngp_jax.identify import phases
from qngp_jax.identify.climbers.quasi_newton import QNGP
from qngp_jax.identify.objective import Objective
from qngp_jax.identify.search import detours, moves
from qngp_jax.identify.uncertainty import monte_carlo

fit = functools.partial(fits.fit, method="bootstrap")


@functools.cache
def default_fit():
    return fit()


def test_estimate_errors_and_criteria():
    result, (mle, maximum) = default_fit(), maximise(exact)
    free, covariance = np.ix_([0, 2, 3], [0, 2, 3]), covariance_at(mle)
    errors = np.sqrt(np.diag(covariance))
    assert result.converged and not result.warnings
    assert maximum - exact(result.params) < 0.1
    assert_allclose(linear.flat(result.stderr), np.insert(errors, 1, 0), rtol=0.15)
    assert_allclose(
        result.covariance[free] / np.outer(errors, errors),
        covariance / np.outer(errors, errors),
        atol=0.3,
    )
    assert (linear.flat(result.monte_carlo_error) <= 0.2 * linear.flat(result.stderr)).all()
    assert abs(result.log_likelihood - exact(result.params)) < 4 * result.log_likelihood_error < 1
    assert_allclose(
        [result.aic, result.bic], np.array([6, 3 * np.log(118)]) - 2 * result.log_likelihood
    )


def test_intervals_and_summary():
    result = default_fit()
    lower, upper = result.intervals()
    assert_allclose(
        np.log(upper["q"] / lower["q"]), 3.92 * result.stderr["q"] / result.params["q"], rtol=1e-3
    )
    assert result.intervals(1 - 1e-12)[1]["a"] < 1 and lower["m"] == upper["m"] == 0
    for text in (result.summary(), result._repr_html_()):
        assert all(
            word in text
            for word in ("std. error", "fixed", "AIC", "Converged", f"{result.params['a']:.4g}")
        )


def test_a_second_fit_compiles_nothing_and_accepts_other_forms(caplog):
    first = default_fit()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        second = fit(y=pd.Series(Y, dtype="Float64"), fixed={"m": 0.0})
    assert "Compiling" not in caplog.text
    chex.assert_trees_all_equal(first.params, second.params)


def test_data_in_tiny_units():
    model = dataclasses.replace(SCALAR, initial=lambda p: qn.Normal(0.0, 1e-6))
    result = fit(y=1e-6 * Y, model=model, stderr=False)
    rescaled = result.params | {name: 1e6 * result.params[name] for name in "qr"}
    assert result.converged and maximise(exact)[1] - exact(rescaled) < 0.1


def test_a_level_that_starts_a_thousand_deviations_away():
    model = dataclasses.replace(
        SCALAR,
        initial=lambda p: qn.Normal(0.0, 1.0),
        observation=lambda p, x, t, u: qn.Normal(p["m"] + x, p["r"]),
    )
    result = fit(y=Y + 1000, model=model, fixed={"a": 0.7}, stderr=False)
    assert result.converged and result.log_likelihood > maximise(exact)[1] - 0.3


def test_several_starts():
    result = fit(num_starts=3, stderr=False)
    assert len(result.start_log_likelihoods) == 3
    assert maximise(exact)[1] - exact(result.params) < 0.1
    assert np.isnan(result.stderr["a"])


def test_another_optimiser():
    result = fit(optimizer=optax.adam(0.05), stderr=False)
    assert result.converged and maximise(exact)[1] - exact(result.params) < 0.1


def test_too_few_iterations_are_not_convergence():
    with pytest.warns(UserWarning, match="Not converged after 2"):
        result = fit(max_iterations=2, stderr=False)
    assert not result.converged and "NOT CONVERGED" in result.summary()


@pytest.mark.parametrize("calls", [0, 30])
def test_an_interrupt_returns_the_estimate_so_far(monkeypatch, calls):
    evaluate = Objective.__call__

    def interrupted(self, *args, **kwargs):
        if self.ledger.num_evaluations >= calls:
            raise KeyboardInterrupt
        return evaluate(self, *args, **kwargs)

    monkeypatch.setattr(Objective, "__call__", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        result = fit()
    assert not result.converged and "interrupted" in result.summary()
    assert exact(result.params) > exact(START) + (50 if calls else -1e-6)


def test_an_interrupt_on_a_detour_returns_to_where_it_began(monkeypatch):
    def stray(state):
        moves.climb(
            state, [moves.approaching(state, state.request.start)], lambda _: False, 1, True
        )
        raise KeyboardInterrupt

    monkeypatch.setitem(detours.STAGES, "on the way", [stray])
    with pytest.warns(UserWarning, match="interrupted"):
        assert exact(fit().params) > exact(START) + 50


@pytest.mark.slow
def test_the_scores_bias_is_measured():
    """Against the exact score, with so few particles that the bias is plain."""
    state = first_state(fit, maximise(exact)[0], num_particles=64)
    state = moves.with_replicates(state, 1500)
    assert monte_carlo.is_spread_over_time(state.replicates)
    assert_allclose(state.scatter.squared_bias**0.5, np.linalg.norm(state.scatter.mean), rtol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "lookahead"])
def test_monte_carlo_errors_match_the_spread_over_keys(method):
    model = dataclasses.replace(SCALAR, observation=lambda p, x, t, u: qn.StudentT(5.0, x, p["r"]))
    options = {"num_particles": 64} if method == "bootstrap" else {"model": model}
    with warnings.catch_warnings(action="ignore"):  # of bias, from so few particles
        results = [
            fit(key=key, method=method, stderr=False, **options)
            for key in jax.random.split(KEY, 16)
        ]
    found = [[*linear.flat(one.params), one.log_likelihood] for one in results]
    stated = [[*linear.flat(one.monte_carlo_error), one.log_likelihood_error] for one in results]
    free = [0, 2, 3, 4]
    ratios = np.median(stated, axis=0)[free] / np.std(found, axis=0, ddof=1)[free]
    assert ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize("deviation", [0.1, 1.0, 4.0, 12.0])
def test_the_error_of_a_pooled_log_likelihood_has_no_ceiling(deviation):
    runs = deviation * np.random.default_rng(1).gumbel(size=(300, 24, 1)) / -1.28  # skewed low
    values, errors = np.transpose([monte_carlo.pooled_log_likelihood(run) for run in runs])
    assert 0.5 < np.median(errors) / values.std() < 2


def test_qngp_finishes_a_noisy_fit(monkeypatch):
    climbers, judge = [], phases.judge
    monkeypatch.setattr(
        phases, "judge", lambda state: climbers.append(state.climber) or judge(state)
    )
    assert fit(stderr=False).converged
    assert isinstance(climbers[-1], QNGP) and climbers[-1].num_averaged > 1


@pytest.mark.slow
def test_batched_launches_give_the_same_fit_in_fewer_calls(monkeypatch):
    options = {"num_particles": 64, "num_starts": 3, "max_iterations": 12, "stderr": False}
    sizes = []

    def counted(launch, params, panel, seeds, *others):
        if launch.keywords["job"] is devices.evaluate:
            sizes.append(len(seeds))
        return in_one_program(launch, params, panel, seeds, *others)

    in_one_program = devices._in_one_program
    with warnings.catch_warnings(action="ignore"):  # too few iterations
        expected = fit(**options)
        monkeypatch.setattr(devices, "runs_in_batches", lambda: True)
        monkeypatch.setattr(devices, "_in_one_program", counted)
        found = fit(**options)
    assert_allclose(linear.flat(found.params), linear.flat(expected.params), rtol=1e-6)
    assert sum(sizes) == found.num_evaluations > 3 * len(sizes)
    assert {3, 6, 12} <= set(sizes)  # the starts, the curvature's probes and the replicates


@pytest.mark.parametrize("method", ["bootstrap", "lookahead", "kalman"])
def test_a_batched_launch_lowers_for_accelerators(method, monkeypatch, float32):
    objective = first_state(fit, START, method=method).objective
    monkeypatch.setattr(devices, "runs_in_batches", lambda: True)
    filter, how = objective.estimator.filter, {"detail": "terms", "audited": True}

    @jax.jit
    def function(*arrays):
        return devices.for_each(devices.evaluate, filter, *arrays, None, None, **how)

    params = jax.tree.map(lambda leaf: np.full(16, leaf), objective.problem.params(np.zeros(3)))
    arguments = params, objective.groups[0].rows._replace(count=None), np.zeros((16, 2), np.uint32)
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text


def test_a_collapse_is_located():
    with pytest.warns(UserWarning) as caught:
        fit(y=np.where(np.arange(120) == 33, 1e3, Y), max_iterations=2, stderr=False)
    assert any("collapses at index 33" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_boundary_is_named():
    model = dataclasses.replace(
        SCALAR, constraints=SCALAR.constraints | {"a": qn.interval(-0.5, 0.3)}
    )
    with pytest.warns(UserWarning, match=r"'a' is on its boundary \(0.3\)"):
        result = fit(model=model, fixed={"m": 0, "r": 0.7})
    assert result.stderr["a"] == np.inf and 0.29 < result.params["a"] <= 0.3
    assert 0 < result.stderr["q"] < 0.3


def test_parameters_that_are_not_identifiable_are_named():
    model = dataclasses.replace(
        SCALAR,
        observation=lambda p, x, t, u: qn.Normal(p["m"] * x, p["r"]),
        initial=lambda p: qn.Normal(0.0, p["q"]),
    )
    with pytest.warns(UserWarning, match="Not identifiable from these data: 'm', 'q'\\."):
        result = fit(START | {"m": 1}, model=model, fixed=None, num_particles=1024)
    assert result.stderr["m"] == result.stderr["q"] == np.inf and result.stderr["a"] < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": START | {"q": 0}}, "'q' starts at 0.*`fixed`"),
        ({"start": START | {"a": 2}}, "'a' is 2"),
        ({"fixed": ["z"]}, "`fixed` names 'z'"),
        ({"fixed": {"r": -1}}, "'r' is -1"),
        ({"num_starts": 0}, "num_starts"),
        ({"num_particles": -5}, "num_particles"),
        ({"tolerance": 0}, "tolerance"),
        ({"optimizer": optax.adam}, "optimizer"),
        ({"mesh": 2}, "mesh"),
        ({"method": "best"}, "method"),
        ({"method": "finite"}, "finitely many values"),
        ({"method": "kalman", "score": "paths"}, "belong to the bootstrap filter"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(**change)
