import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from qngp_jax.programs import compiling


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
