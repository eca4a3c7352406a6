import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import qngp_jax as qn
from qngp_jax.hessian import posterior, quadrature


def spd(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


def path(seed, k=4, n=2):
    rng = np.random.default_rng(seed)
    return (
        rng,
        rng.normal(size=n),
        np.cumsum(0.5 * rng.normal(size=(k, n)), 0),
        rng.normal(size=(k, n)),
    )


def compiled(x, iterates, gradients, **options):
    return jax.jit(lambda: qn.hessian_posterior(x, iterates, gradients, **options))()


def assert_same(found, expected, tolerance=1e-8):
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=tolerance, rtol=0)


@pytest.mark.parametrize("form", ["scalar", "diagonal", "full"])
def test_matches_adaptive_quadrature(form):
    rng, x, iterates, gradients = path(0)
    full = [spd(rng, size) for size in (3, 2, 2, 2)]
    given = {"scalar": [a[0, 0] for a in full], "diagonal": map(np.diag, full), "full": full}[form]
    m, v, r, mu = given = list(given)
    if form != "full":
        full = [np.eye(len(a)) * b for a, b in zip(full, given, strict=True)]
    found = compiled(
        x, iterates, gradients, prior_mean=mu, kernel=qn.SquaredExponential(m, v), gradient_noise=r
    )
    kernel = reference.squared_exponential(*full[:2])
    assert_same(
        found, reference.posterior(x, iterates, gradients, lambda _: full[3], kernel, full[2])
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(qn.SquaredExponential, reference.squared_exponential), (qn.Matern52, reference.matern52)],
)
def test_integrals_hold_for_steps_of_three_length_scales(ours, theirs):
    kernel, exact = ours(1.0, 1.0), theirs(1.0, np.eye(2))
    starts, steps = np.array([[0.0, 0], [1, -1.5]]), np.array([[3.0, 0], [0, 3]])
    rule = posterior.rule_for_kernel(kernel, "line_integral")
    segments = quadrature.segments(jnp.array(starts), jnp.array(steps), rule)
    first, second = (jax.tree.map(lambda leaf, i=i: leaf[i], segments) for i in (0, 1))
    for j, other in enumerate([first, second]):
        expected = reference.adaptive(
            lambda s, j=j: reference.adaptive(
                lambda t: exact(s * steps[0], starts[j] + t * steps[j])
            )
        )
        assert abs(quadrature.double_integral(kernel, first, other) - expected) < 1e-8


def test_own_kernel_moving_mean_and_observed_hessians():
    rng, x, iterates, gradients = path(1, k=3)
    m, noise = spd(rng, 3), spd(rng, 3)
    points, hessians = rng.normal(size=(2, 2)), np.array([spd(rng, 2), spd(rng, 2)])

    def kernel(a, b):
        return m * (1 + a @ b) ** 2

    def mean(a):
        return np.eye(2) + a[:, None] * a[None, :]

    found = compiled(
        x,
        iterates,
        gradients,
        prior_mean=mean,
        kernel=kernel,
        gradient_noise=0.2,
        hessian_points=points,
        hessians=hessians,
        hessian_noise=noise,
    )
    direct = [(z, h, noise) for z, h in zip(points, hessians, strict=True)]
    assert_same(
        found,
        reference.posterior(x, iterates, gradients, mean, kernel, 0.2 * np.eye(2), direct=direct),
    )


def test_secant_model():
    _, x, iterates, gradients = path(2)
    found = compiled(
        x,
        iterates,
        gradients,
        prior_mean=1.0,
        kernel=qn.Matern52(2.0, 0.7),
        gradient_noise=0.1,
        observation="secant",
    )
    kernel = reference.matern52(2 * np.eye(3), 0.7 * np.eye(2))
    expected = reference.posterior(
        x, iterates, gradients, lambda _: np.eye(2), kernel, 0.1 * np.eye(2), reference.at_start
    )
    assert_same(found, expected)


@jax.jit
def from_memory(memory, x):
    kernel = qn.SquaredExponential(2.0, 0.7)
    rule = posterior.rule_for_kernel(kernel, "line_integral")
    return posterior.condition(
        x, [posterior.gradient_differences(memory, 0.1 * jnp.eye(2), rule)], 1.0, kernel
    )


def last_of(size, iterates, gradients):
    rows = (np.vstack([np.zeros((size, 2)), a])[-size:] for a in (iterates, gradients))
    return posterior.Path(*rows, min(len(iterates), size))


def test_part_filled_memory_gives_the_posterior_of_its_points():
    _, x, iterates, gradients = path(3, k=6)
    kernel = reference.squared_exponential(2 * np.eye(3), 0.7 * np.eye(2))
    for k in range(1, 7):
        memory = last_of(4, iterates[:k], gradients[:k])
        held = iterates[:k][-4:], gradients[:k][-4:]
        expected = reference.posterior(
            x, *held, lambda _: np.eye(2), kernel, 0.1 * np.eye(2), reference.fixed_rule
        )
        assert_same(from_memory(memory, x), expected)


def test_is_symmetric_finite_and_shrinks_with_data_for_any_steps():
    for seed in range(25):
        rng, x, _, gradients = path(seed, k=7)
        lengths = rng.choice([0, 1e-9, 0.3, 1, 300], size=(7, 1))
        iterates = x + np.cumsum(lengths * rng.normal(size=(7, 2)), axis=0)
        before = 2 * np.eye(3)
        for k in range(1, 8):
            memory = last_of(7, iterates[:k], gradients[:k])
            mean, covariance = map(np.asarray, from_memory(memory, x))
            assert np.isfinite(mean).all() and (mean == mean.T).all()
            assert np.linalg.eigvalsh(covariance)[0] > -1e-8
            assert np.linalg.eigvalsh(before - covariance)[0] > -1e-8
            before = covariance


def test_exact_gradients_give_the_exact_hessian(float32):
    rng, x, iterates, _ = path(4, k=6)
    hessian = spd(rng, 2)
    found = compiled(
        x,
        iterates,
        iterates @ hessian,
        prior_mean=0.0,
        kernel=qn.SquaredExponential(10.0, 0.0),
        gradient_noise=0.0,
    )
    chex.assert_type(found.mean, jnp.float32)
    assert_allclose(found.mean, hessian, atol=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gradient_noise": -1.0}, "gradient_noise.*semi-definite"),
        ({"gradient_noise": np.ones(3)}, "gradient_noise.*shape"),
        ({"iterates": np.ones((2, 4))}, "iterates.*shape"),
        ({"gradients": np.full((4, 2), np.nan)}, "gradients.*NaN"),
        ({"gradients": np.ones((3, 2))}, "one row of `gradients`"),
        ({"observation": "chord"}, "observation.*secant"),
        ({"kernel": 1.0}, "kernel.*function"),
        ({"x": np.ones(400), "iterates": np.ones((2, 400)), "gradients": np.ones((2, 400))}, "GiB"),
    ],
)
def test_mistakes_are_named(change, message):
    _, x, iterates, gradients = path(0)
    arguments = {
        "x": x,
        "iterates": iterates,
        "gradients": gradients,
        "prior_mean": 1.0,
        "kernel": qn.Matern52(1.0, 1.0),
        "gradient_noise": 1.0,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        qn.hessian_posterior(**arguments | change)
