import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qngp_jax as qn

PLAIN = {"jit": False, "has_gradient": True}


def rosenbrock(x):
    assert type(x) is np.ndarray
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def noisy_bowl(x, random, centre=2.0):
    gaps = x - centre + 0.1 * random.normal(size=2)
    return np.array([1, 100]) @ gaps**2, 2 * np.array([1, 100]) * gaps


def test_it_takes_the_same_steps_as_a_compiled_function():
    def in_jax(x, key):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    plain, compiled = qn.minimize(rosenbrock, [-1.2, 1], **PLAIN), qn.minimize(in_jax, [-1.2, 1])
    assert plain.converged and type(plain.params) is np.ndarray
    assert_allclose(plain.trace.params[:20], compiled.trace.params[:20], atol=1e-6)
    assert_allclose(plain.params, 1, atol=1e-8)
    assert_allclose(plain.hessian, scipy.optimize.rosen_hess(np.ones(2)), rtol=1e-2)


def test_numpy_keeps_its_precision_whatever_jax_has(float32):
    assert_allclose(qn.minimize(rosenbrock, [-1.2, 1], **PLAIN).params, 1, atol=1e-8)
    assert jnp.ones(1).dtype == np.float32


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_run_cut_short_keeps_its_estimate(stop):
    random, seen = np.random.default_rng(0), []

    def fun(x):
        if len(seen) == 40:
            raise stop
        return noisy_bowl(x, random)

    try:
        result = qn.minimize(fun, np.zeros(2), callback=seen.append, **PLAIN)
        assert stop is KeyboardInterrupt
    except OSError as error:
        result = error.result
    result = pickle.loads(pickle.dumps(result))
    assert not result.converged and "cut short" in result.message
    assert result.num_evaluations == 40
    assert_allclose(result.params, seen[-1])
    assert_allclose(result.params, 2, atol=0.1)


def test_scipy_passes_its_arguments():
    seen = []
    found = scipy.optimize.minimize(
        noisy_bowl,
        np.zeros(2),
        args=(np.random.default_rng(0), 3.0),
        jac=True,
        method=qn.scipy_method,
        bounds=[(None, 1), (0, None)],
        callback=lambda intermediate_result: seen.append(intermediate_result.x),
        options={"maxiter": 300},
    )
    assert found.success and found.nit == len(seen) <= 300
    assert_allclose(found.x, [1, 3], atol=0.05)
    loose = scipy.optimize.minimize(
        noisy_bowl, np.zeros(2), (np.random.default_rng(0),), qn.scipy_method, True, tol=0.05
    )
    assert loose.success and loose.nfev < 500 and np.array([1, 100]) @ (loose.x - 2) ** 2 < 0.05


def test_scipy_takes_a_separate_gradient_and_a_callback_may_stop_it():
    def stop(xk):
        raise StopIteration

    given = {"jac": scipy.optimize.rosen_der, "method": qn.scipy_method}
    assert_allclose(scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], **given).x, 1, atol=1e-8)
    assert not scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], callback=stop, **given).success


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qn.minimize(lambda x: np.sum(np.asarray(x) ** 2), np.ones(2)), "jit=False"),
        (lambda: qn.minimize(lambda x: x @ x + np.random.normal(), np.ones(2)), "jit=False"),
        (lambda: qn.minimize(lambda x: x @ x, np.ones(2), jit=False), "has_gradient=True"),
        (lambda: scipy.optimize.minimize(np.sum, [1.0], method=qn.scipy_method), "jac"),
        (lambda: qn.minimize(lambda x: (1.0, np.ones(3)), np.ones(2), **PLAIN), "shape"),
        (lambda: jax.jit(lambda x: qn.minimize(rosenbrock, x, **PLAIN))(np.ones(2)), "under jit"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_scipys_other_forms_end_as_its_own_method_does():
    def stop(x):
        raise StopIteration

    def solved(method, how):
        fun = lambda x: ((x - 3) @ (x - 3), 2 * (x - 3))  # noqa: E731
        return scipy.optimize.minimize(fun, [0.0, 0.0], jac=True, method=method, **how())

    for how in (
        lambda: {"bounds": [(0, 1)]},
        lambda: {"bounds": zip([0, 0], [1, 2], strict=True)},
        lambda: {"tol": 0},
        lambda: {"callback": stop},
    ):
        ours, theirs = solved(qn.scipy_method, how), solved("L-BFGS-B", how)
        assert ours.status == theirs.status
        if theirs.success:
            assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_an_interrupt_passes_through_scipy_with_the_estimate():
    seen = []

    def fun(x):
        if len(seen) == 10:
            raise KeyboardInterrupt
        return rosenbrock(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        scipy.optimize.minimize(fun, [0, 0], jac=True, method=qn.scipy_method, callback=seen.append)
    assert_allclose(caught.value.result.x, seen[-1])
