"""Noisy objectives with known optima, shared by the optimiser benchmarks."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from sklearn import datasets

BUDGET = 2000
BATCH = 64


@dataclasses.dataclass(frozen=True)
class Problem:
    """`sample(x, key)` gives a noisy value and gradient of `loss`; `start(key)` a start."""

    loss: Callable
    sample: Callable
    start: Callable
    minimum: float = 0.0
    noise_limit: float = 1.0

    def score(self, x):
        """Excess loss as a multiple of what an efficient method leaves after the budget."""
        return (self.loss(x) - self.minimum) / self.noise_limit


def _with_optimum(loss, sample, start, near):
    """Finds the optimum close to `near`, and the noise limit tr(H⁻¹R) / 2K there."""
    hessian = jax.jit(jax.hessian(loss))
    found = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(loss)),
        np.asarray(near, float),
        jac=True,
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-10},
    )
    keys = jax.random.split(jax.random.key(0), 20_000)
    gradients = jax.jit(jax.vmap(sample, (None, 0)))(jnp.asarray(found.x), keys)[1]
    noise = np.atleast_2d(np.cov(np.asarray(gradients).T))
    limit = np.trace(np.linalg.solve(hessian(found.x), noise)) / (2 * BUDGET)
    return Problem(loss, sample, start, float(found.fun), float(limit))


def _additive(loss, start, near, deviation, draw=jax.random.normal):
    def sample(x, key):
        value, gradient = jax.value_and_grad(loss)(x)
        scale = deviation(x) if callable(deviation) else deviation
        noise = (scale * draw(key, (x.size + 1,))).astype(x.dtype)
        return value + noise[0], gradient + noise[1:]

    return _with_optimum(loss, sample, _as_function(start), near)


def _minibatch(batch_loss, rows, start, batch=BATCH):
    def loss(x):
        return batch_loss(x, jnp.arange(rows))

    def sample(x, key):
        return jax.value_and_grad(batch_loss)(x, jax.random.randint(key, (batch,), 0, rows))

    return loss, sample, _as_function(start)


def _as_function(start):
    return start if callable(start) else lambda key: jnp.asarray(start, float)


def _rotated(eigenvalues):
    n = len(eigenvalues)
    rotation = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    return rotation * eigenvalues @ rotation.T


def quadratic(n, condition=1e4, deviation=1.0, draw=jax.random.normal):
    hessian = _rotated(np.geomspace(1, condition, n))
    return _additive(
        lambda x: x @ jnp.asarray(hessian, x.dtype) @ x / 2,
        lambda key: 10 * jax.random.normal(key, (n,)),
        np.zeros(n),
        deviation,
        draw,
    )


def rosenbrock_loss(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(start):
    return _additive(rosenbrock_loss, start, np.ones(len(start)), 0.1)


def logistic():
    columns, labels = datasets.load_breast_cancer(return_X_y=True)
    features = np.column_stack([np.ones(len(labels)), columns[:, :10]])

    def batch_loss(w, rows):
        logits = jnp.asarray(features, w.dtype)[rows] @ w
        losses = jax.nn.softplus(logits) - jnp.asarray(labels, w.dtype)[rows] * logits
        return losses.mean() + 0.0005 * w @ w

    return _with_optimum(*_minibatch(batch_loss, len(labels), np.zeros(11)), np.zeros(11))


def mlp(pixel_range=1.0):
    """Scored by its training loss: it has no single optimum."""
    pixels, labels = datasets.load_digits(return_X_y=True)
    sizes = np.cumsum([64 * 128, 128, 128 * 10])

    def batch_loss(x, rows):
        w1, b1, w2, b2 = jnp.split(x, sizes)
        hidden = jax.nn.relu(
            jnp.asarray(pixels * pixel_range / 16, x.dtype)[rows] @ w1.reshape(64, 128) + b1
        )
        log_probs = jax.nn.log_softmax(hidden @ w2.reshape(128, 10) + b2)
        return -jnp.take_along_axis(log_probs, jnp.asarray(labels)[rows, None], 1).mean()

    def start(key):
        scales = np.repeat([64**-0.5, 0, 128**-0.5, 0], [64 * 128, 128, 128 * 10, 10])
        return scales * jax.random.normal(key, scales.shape)

    return Problem(*_minibatch(batch_loss, len(labels), start))


def saddle():
    """Starts exactly on a saddle between two equal wells."""

    def loss(x):
        return (x[0] ** 2 - 1) ** 2 + jnp.arange(1, 5, dtype=x.dtype) ** 2 @ x[1:] ** 2 / 2

    return _additive(loss, [0.0, 1, 1, 1, 1], np.ones(5), 0.1)


def heavy_tails():
    return quadratic(8, 1e3, draw=lambda key, shape: jax.random.t(key, 2.5, shape))


def growing_noise():
    """The noise is a thousand times larger at the start than at the optimum."""
    return quadratic(6, 1e2, deviation=lambda x: 0.1 + 5 * jnp.linalg.norm(x))


def loud_start():
    """The noise is as large as the gradient from the first step."""
    return quadratic(12, 10, deviation=30.0)


def barrier():
    """NaN wherever a coordinate is negative; the optimum lies close to that edge."""
    slopes = np.geomspace(1, 100, 5)

    def loss(x):
        return jnp.sum(jnp.asarray(slopes, x.dtype) * x - jnp.log(x) - jnp.sqrt(x))

    return _additive(loss, np.full(5, 5.0), 1.2 / slopes, 0.5)


def well():
    """Concave everywhere but near the optimum, and nearly flat at the start."""
    hessian = _rotated(np.geomspace(1, 100, 4))
    return _additive(
        lambda x: jnp.log1p(x @ jnp.asarray(hessian, x.dtype) @ x),
        np.full(4, 5.0),
        np.zeros(4),
        0.05,
    )


def poisson_regression():
    """Exponential walls: a long step overflows."""
    rng = np.random.default_rng(1)
    scales = np.geomspace(0.1, 30, 7)
    features = np.column_stack([np.ones(2000), (1 + rng.normal(size=(2000, 7))) * scales])
    counts = rng.poisson(np.exp(features @ np.r_[1, 0.3 * rng.normal(size=7) / scales]))

    def batch_loss(w, rows):
        log_rate = jnp.asarray(features, w.dtype)[rows] @ w
        return jnp.mean(jnp.exp(log_rate) - jnp.asarray(counts, w.dtype)[rows] * log_rate)

    return _with_optimum(*_minibatch(batch_loss, 2000, np.zeros(8), 32), np.zeros(8))


def wood():
    """Wood's function, whose usual start leads past a saddle."""

    def loss(x):
        a, b, c, d = x
        bends = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return bends + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2

    return _additive(loss, [-3.0, -1, -3, -1], np.ones(4), 0.1)


def robust_regression():
    """Nearly linear far out, on the unscaled diabetes data."""
    columns, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    features = np.column_stack([np.ones(len(targets)), columns[:, :6]])

    def batch_loss(w, rows):
        gaps = jnp.asarray(features, w.dtype)[rows] @ w - jnp.asarray(targets, w.dtype)[rows]
        return jnp.mean(jnp.sqrt(400 + gaps**2))

    return _with_optimum(*_minibatch(batch_loss, len(targets), np.zeros(7), 32), np.zeros(7))


def soft_maximum():
    """A smoothed maximum of planes, with noise a thousand times larger in some coordinates."""
    planes = np.random.default_rng(2).normal(size=(60, 15))

    def loss(x):
        return jax.nn.logsumexp(jnp.asarray(planes, x.dtype) @ x)

    return _additive(loss, np.full(15, 10.0), np.zeros(15), np.geomspace(3e-4, 0.3, 16))


STANDARD = {
    "quadratic10": lambda: quadratic(10),
    "quadratic30": lambda: quadratic(30),
    "rosenbrock2": lambda: rosenbrock([-1.2, 1.0]),
    "rosenbrock10": lambda: rosenbrock(np.zeros(10)),
    "logistic": logistic,
}
OTHER_KINDS = {
    "saddle": saddle,
    "heavy_tails": heavy_tails,
    "growing_noise": growing_noise,
    "loud_start": loud_start,
    "barrier": barrier,
    "well": well,
    "poisson_regression": poisson_regression,
}
# Written after the defaults were chosen.
HELD_BACK = {"wood": wood, "robust_regression": robust_regression, "soft_maximum": soft_maximum}
ALL = STANDARD | OTHER_KINDS | HELD_BACK


def decay_curve():
    """Least squares for a decay with an offset, on batches of its 400 readings."""
    random = np.random.default_rng(3)
    times = random.uniform(0, 10, 400)
    readings = 1 + 5 * np.exp(-0.6 * times) + 0.2 * random.normal(size=400)

    def batch_loss(w, rows):
        t, y = (jnp.asarray(column, w.dtype)[rows] for column in (times, readings))
        return jnp.mean((w[0] + w[1] * jnp.exp(-w[2] * t) - y) ** 2)

    return _with_optimum(*_minibatch(batch_loss, 400, [0.5, 2, 1.5], 32), [1, 5, 0.6])


def exponentials():
    """A curvature that falls by orders of magnitude on the way."""
    planes = np.random.default_rng(4).normal(size=(6, 6))

    def loss(x):
        return jnp.sum(jnp.cosh(jnp.asarray(planes, x.dtype) @ x))

    return _additive(loss, np.full(6, 1.5), np.zeros(6), 0.1)


def quartic():
    def loss(x):
        return jnp.sum((x - 1) ** 4) + jnp.sum(jnp.diff(x) ** 2) + x @ x / 2

    return _additive(loss, np.linspace(-3, 4, 8), np.ones(8), 0.3)


# Of 2 to 10 parameters, for budgets of 25 to 100 evaluations. The last four are held back.
FEW_EVALUATIONS = {
    "quadratic2": lambda: quadratic(2, 100),
    "quadratic10": STANDARD["quadratic10"],
    "rosenbrock2": STANDARD["rosenbrock2"],
    "rosenbrock4": lambda: rosenbrock(np.zeros(4)),
    **{name: OTHER_KINDS[name] for name in ("saddle", "barrier", "well", "poisson_regression")},
    "decay_curve": decay_curve,
    "exponentials": exponentials,
    "quadratic5": lambda: quadratic(5, 1e3, 0.3),
    "quartic": quartic,
    "wood": wood,
    "robust_regression": robust_regression,
}
