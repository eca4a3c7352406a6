"""One linear series whose exact answers are known, and models that are plain regressions."""

import jax
import linear
import numpy as np
import pytest
import scipy.optimize

import qngp_jax as qn
from qngp_jax.identify import phases

KEY = jax.random.key(0)
START = {"a": 0.1, "m": 0, "q": 2, "r": 2}
Y = linear.data(linear.SCALAR_PARAMS, 120)
Y[[7, 50]] = np.nan


def fit(start=START, y=Y, model=linear.SCALAR, **options):
    return qn.fit(model, start, y, **{"key": KEY, "fixed": "m"} | options)


def first_state(call, *args, **options):
    """The state that a fit would begin from."""
    states = []
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(phases, "run", lambda state: states.append(state) or state)
        call(*args, **options)
    return states[0]


def exact(p):
    return linear.log_likelihood(jax.tree.map(float, p), Y)


def maximise(function, names="aqr", held=START):
    found = scipy.optimize.minimize(
        lambda v: -function(held | dict(zip(names, v, strict=True))), [0.6] * len(names)
    )
    return held | dict(zip(names, found.x, strict=True)), -found.fun


def covariance_at(mle):
    """Of a, q and r."""
    hessian = [
        linear.slope(lambda p, i=i: linear.slope(exact, p, 1e-3)[i], mle, 1e-3) for i in (0, 2, 3)
    ]
    return np.linalg.inv(-np.array(hessian)[:, [0, 2, 3]])


def regression(observation, constraints=None):
    """A model without states. `observation` takes the parameters and the time."""
    return qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 0.0),
        lambda p, x, t, u: qn.Normal(x, 0.0),
        lambda p, x, t, u: observation(p, t),
        constraints,
    )
