import gc
import weakref

import fits
import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import numpy as np
import pytest

import qngp_jax as qn
from qngp_jax.programs import dependence as reading
from qngp_jax.programs.dependence import Dependence, dependence

STEPS = {
    "add at": lambda x: x.at[0].add(x[1]),
    "subtract at": lambda x: x.at[jnp.array([0, 0])].subtract(x[1:]),
    "set at": lambda x: x.at[2].set(x[0] - 1),
    "cumsum": jnp.cumsum,
    "roll": lambda x: jnp.roll(x, 1) / 2,
    "convolve": lambda x: jnp.convolve(x, jnp.array([0.5, 0.2]), "same"),
    "solve": lambda x: jnp.linalg.solve(np.eye(3) + 0.2, x),
    "multiply at": lambda x: x.at[0].multiply(x[1]),
    "max at": lambda x: x.at[0].max(x[1]),
    "tanh": jnp.tanh,
    "abs": jnp.abs,
    "sort": jnp.sort,
    "softmax": jax.nn.softmax,
    "cummax": jax.lax.cummax,
    "argsort": lambda x: jnp.array([1.0, 2, 4])[jnp.argsort(x)],
    "sort by key": lambda x: jax.lax.sort_key_val(x, jnp.arange(3.0))[1],
    "apply at": lambda x: x.at[0].apply(jnp.floor),
    "reduce precision": lambda x: jax.lax.reduce_precision(x, 5, 1),
    "where": lambda x: jnp.where(x > 0, x + 1, x),
    "remainder": lambda x: x % 1,
    "cast": lambda x: x.astype(int) + x,
}


def observed(function):
    """Along a line, by differences."""
    t = np.linspace(-2, 2, 4001)[:, None]
    values = jax.vmap(function)(np.array([[0.1, -0.3, 0.4]]) + t * np.array([[1, -0.7, 0.3]]))
    changes = np.diff(values, axis=0)
    if np.abs(changes).max() > 0.1:
        return Dependence.MAY_JUMP
    return Dependence.CONTINUOUS if np.ptp(changes, axis=0).max() > 1e-9 else Dependence.AFFINE


def read(function):
    return dependence(lambda x, _: function(x), np.zeros(3), None)[0]


@pytest.mark.parametrize("name", STEPS)
def test_an_operation_is_read_as_it_behaves(name):
    assert read(STEPS[name]) == observed(STEPS[name])


def test_no_chain_of_them_is_read_as_more_regular_than_it_is():
    for names in np.random.default_rng(0).choice(list(STEPS), (40, 2)):
        first, second = map(STEPS.get, names)

        def chain(x, first=first, second=second):
            return second(first(x))

        assert read(chain) >= observed(chain), names


def test_the_primitives_that_are_not_classified():
    """They count as jumps, unless they hold a program that can be read."""
    modules = jax.lax, jax.lax.linalg, jax.extend.core.primitives
    every = {
        own.name
        for m in modules
        for key, own in vars(m).items()
        if key.endswith("_p") and hasattr(own, "name")
    }
    known = (
        reading._AFFINE,
        reading._PRODUCTS,
        reading._DIVISORS,
        reading._CONTINUOUS,
        reading._JUMPS,
    )
    left = {name for name in every.difference(*known) if not name.startswith(("random_", "rng_"))}
    read_apart = "call closed_call cond convert_element_type custom_jvp_call custom_linear_solve "
    read_apart += "custom_vjp_call eval_jaxpr jit reduce reduce_window remat2 scan sort while"
    across_devices = "all_gather all_to_all axis_index pmax pmin ppermute psum ragged_all_to_all"
    across_devices += " psum_invariant"
    others = "after_all create_token custom_lin dce_sink empty2 get iota swap threefry2x32"
    assert left <= set(f"{read_apart} {across_devices} {others}".split())


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_derivative_rule_gives_a_new_slope(kind):
    factor = [1.0]
    same = getattr(jax, f"custom_{kind}")(lambda a: a)
    if kind == "jvp":
        same.defjvp(lambda primals, tangents: (same(*primals), factor[0] * tangents[0]))
    else:
        same.defvjp(lambda a: (a, None), lambda _, slope: (factor[0] * slope,))
    model = fits.regression(lambda p, t: qn.Normal(same(p), 1.0))
    for factor[0] in (1.0, 3.0):
        slope = jax.grad(qn.log_likelihood, 1)(model, 0.0, np.ones(5), method="kalman")
        assert slope == pytest.approx(5 * factor[0])


def test_models_that_hold_python_are_freed():
    def made():
        def mean(p):
            return jax.pure_callback(
                np.sin, jax.ShapeDtypeStruct((), float), p, vmap_method="sequential"
            )

        model = fits.regression(lambda p, t: qn.Normal(mean(p), 1.0))
        jax.eval_shape(lambda: qn.simulate(model, 0.0, key=fits.KEY, num_steps=2))
        return weakref.ref(model)

    models = [made() for _ in range(20)]
    gc.collect()
    assert sum(model() is not None for model in models) <= 8
