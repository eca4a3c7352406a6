import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from qngp_jax.programs import compiling, loops


def powers(step, x):
    return jax.lax.scan(lambda x, t: (step(x) + t, x), x, jnp.arange(5.0))[1]


@pytest.mark.skipif(
    jax.__version_info__[:2] not in compiling.MARKED_VERSIONS, reason="this JAX has no marks"
)
@pytest.mark.parametrize(
    ("step", "is_marked"),
    [
        (lambda x: jnp.tanh(x @ x).at[0, 1].add(1), True),
        (lambda x: jax.lax.cond(x.sum() > 30, jnp.cos, lambda x: x.cumsum(0), x), True),
        (lambda x: jnp.sort(x), False),
        (lambda x: jnp.linalg.inv(x + 9 * jnp.eye(4)), False),
    ],
)
def test_loops_give_the_same_as_one_kernel_or_are_left_alone(step, is_marked):
    starts = np.random.default_rng(0).normal(size=(3, 4, 4))
    program = jax.make_jaxpr(powers, static_argnums=0)(step, starts[0])
    lowered = jax.jit(jaxpr_as_fun(compiling._marked(program))).lower(starts[0])
    assert ("xla_cpu_small_call" in lowered.as_text()) == is_marked
    found = map(compiling.Launcher(lambda x: powers(step, x), lambda: None), starts)
    np.testing.assert_allclose(list(found), [powers(step, x) for x in starts], rtol=1e-9)


@pytest.mark.skipif(
    jax.__version_info__[:2] not in compiling.MARKED_VERSIONS, reason="this JAX has no marks"
)
def test_a_long_record_does_not_make_its_steps_large():
    def sums(x):
        return loops.scan(lambda total, row: (total + row,) * 2, x[0] * 0, x, len(x) - 5)[1]

    x, launcher = np.ones((4 * compiling.LARGEST_ARRAY, 2)), compiling.Launcher(sums, lambda: None)
    assert "xla_cpu_small_call" in launcher.jitted.lower(x).as_text()
    np.testing.assert_array_equal(launcher(x)[:-5], x.cumsum(axis=0)[:-5])


def test_tracing_leaves_the_garbage_collector_as_it_was():
    with pytest.raises(ZeroDivisionError):
        compiling.Launcher(lambda x: 1 / gc.isenabled(), lambda: None)(1.0)
    assert gc.isenabled()
