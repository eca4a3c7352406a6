"""The heuristics of `fit`, each with what stands in its place when it is switched off.

As a pytest plugin it switches off the one that `QNGP_WITHOUT` names.
"""

import contextlib
import dataclasses
import os
import pkgutil
from unittest import mock

import numpy as np
import pytest

from qngp_jax.identify.search import detours, moves
from qngp_jax.identify.state import NUM_REPLICATES, FitState


def answering(value):
    return lambda *_, **__: value


def staying(state):
    return state, None


def nowhere(climber, _):
    return np.zeros(len(climber.point), bool)


OFF = {
    **{
        f"identify.search.detours.{scout.__name__}": staying
        for scouts in detours.STAGES.values()
        for scout in scouts
    },
    "identify.phases._is_a_step_away": answering(False),
    "identify.phases._wrong_scores": answering(()),
    "identify.phases._with_precise_value": lambda state: moves.with_replicates(
        state, NUM_REPLICATES
    ),
    "identify.state.FitState.begun_again": lambda state: state.begin(
        state.request._replace(start=state.estimate), state.objective
    ).but(history=state.history, num_estimators=state.num_estimators, distrusted=state.distrusted),
    "identify.climbers.bhhh.BHHH._has_leapt_off": nowhere,
    "identify.climbers.bhhh.BHHH._is_huge": nowhere,
    "identify.climbers.bhhh.BHHH._blended": lambda _, outer_product: outer_product,
    "identify.climbers.bhhh._adapted": lambda step_size, _: step_size,
    "identify.uncertainty.information._shortened": lambda axes, _: axes,
    "identify.uncertainty.information._limiting": answering(None),
    "identify.uncertainty.information._falls_both_ways": lambda *a: np.ones(a[3].shape[1], bool),
    "identify.uncertainty.ridges.without_ridges": lambda *a: a[3:5],
    "identify.uncertainty.kinks.tops_a_kink": answering(False),
    "identify.uncertainty.monte_carlo.is_biased": answering(False),
    "identify.uncertainty.monte_carlo.loses_track": answering(False),
    "policy.choose._is_worth_extending": answering(False),
    "policy.estimator.Estimator.with_more_particles": answering(None),
    "policy.approximate.ForSwitching.refined": answering(None),
    "policy.bootstrap.ForBootstrap.corrected": answering(None),
    "policy.bootstrap.ForBootstrap.is_beaten_by": answering(False),
    "policy.bootstrap.ForBootstrap._steadier_score": answering(None),
    "policy.lookahead.ForLookahead.corrected": answering(None),
    "policy.lookahead.ForLookahead._is_beaten": answering(False),
    "policy.lookahead.ForLookahead._may_be_biased": answering(False),
}


def original(name):
    return pkgutil.resolve_name(f"qngp_jax.{name}")


@contextlib.contextmanager
def replaced(name, function):
    stages = {
        stage: [function if scout is original(name) else scout for scout in scouts]
        for stage, scouts in detours.STAGES.items()
    }
    with mock.patch(f"qngp_jax.{name}", function), mock.patch.dict(detours.STAGES, stages):
        yield


def _told(state):
    """What a state says of the fit's course. A walk that found no level end has said nothing."""
    ends = {place: end for place, end in state.level_ends.items() if end}
    count = 0 if state.replicates is None else len(state.replicates.values)
    information = state.information and state.information[:3]
    return state.estimate, information, ends, count, state.is_beaten


def _is_same(one, other):
    if isinstance(one, FitState):
        return _is_same(_told(one), _told(other))
    if type(one) is tuple and type(other) is tuple:
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, np.ndarray | np.generic | float):
        return np.array_equal(one, other)
    return one is other or (not dataclasses.is_dataclass(one) and one == other)


@contextlib.contextmanager
def watching():
    """Gives a set that gains each heuristic whose answer differs from that of its stand-in."""
    acted = set()

    def watched(name, usual):
        def function(*arguments):
            found = usual(*arguments)
            if name.endswith("_with_precise_value"):  # whose stand-in would use up random numbers
                has_acted = len(found.replicates.values) > NUM_REPLICATES
            elif name.endswith("without_ridges"):  # which also turns the axes that it keeps
                has_acted = not np.allclose(*(own @ own.T for own in (found[0], arguments[3])), 0.1)
            else:
                has_acted = not _is_same(found, OFF[name](*arguments))
            acted.update([name] * has_acted)
            return found

        return function

    with contextlib.ExitStack() as stack:
        for name in OFF:
            stack.enter_context(replaced(name, watched(name, original(name))))
        yield acted


@pytest.fixture(autouse=True)
def without_one():
    with replaced(name := os.environ["QNGP_WITHOUT"], OFF[name]):
        yield
