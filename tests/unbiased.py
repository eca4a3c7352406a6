"""The likelihood, and the likelihood times the score, are unbiased at any particle count."""

import jax
import linear
import numpy as np

import qngp_jax as qn


def assert_unbiased(model, params, y, exact, runs=3000, num_particles=32, **options):
    def one(key):
        return jax.value_and_grad(qn.log_likelihood, 1)(
            model, params, y, key=key, num_particles=num_particles, **options
        )

    values, scores = jax.jit(lambda keys: jax.lax.map(one, keys))(
        jax.random.split(jax.random.key(0), runs)
    )
    ratios = np.exp(np.asarray(values) - exact(params))
    scores = np.hstack([np.reshape(leaf, (runs, -1)) for leaf in jax.tree.leaves(scores)])
    samples = ratios[:, None] * np.column_stack([np.ones(runs), scores])
    errors = samples.std(axis=0) / np.sqrt(runs)
    assert errors[0] < 0.04 and errors.max() < 0.4  # or the check would have no power
    np.testing.assert_array_less(
        np.abs(samples.mean(axis=0) - [1, *linear.slope(exact, params)]), 4.5 * errors + 1e-5
    )
