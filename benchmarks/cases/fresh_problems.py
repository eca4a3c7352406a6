"""Thirteen kinds of noisy problem, drawn afresh from a seed, with 2 to 5,000 parameters.

Features are correlated, uncentred and in raw units, and several kinds have heavy tails. The data
are arguments, so that problems of one kind and size share their compiled programs.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

NUM_ROWS = 4000
BATCH = 32


@dataclasses.dataclass(frozen=True)
class Kind:
    """`draw(size, random)` gives a start and data. `score` is the mean of the noisy `loss`."""

    draw: Callable
    loss: Callable  # of the parameters, the data and a key
    score: Callable  # of the parameters and the data
    sizes: tuple

    def problem(self, size, seed):
        drawn = self.draw(size, np.random.default_rng([size, seed]))
        return jax.tree.map(lambda a: np.asarray(a, "f4" if a.dtype.kind == "f" else "i4"), drawn)


def by_rows(draw, mean_loss, sizes):
    """Minibatches of the data's rows."""

    def loss(params, data, key):
        rows = jax.random.randint(key, (BATCH,), 0, NUM_ROWS)
        return mean_loss(params, *(column[rows] for column in data))

    return Kind(draw, loss, lambda params, data: mean_loss(params, *data), sizes)


def features(size, random, num_signals=1):
    """With standardised linear signals in them."""
    z, correlation = random.normal(size=(NUM_ROWS, size)), random.uniform(0, 0.95)
    for j in range(1, size):
        z[:, j] = correlation * z[:, j - 1] + (1 - correlation**2) ** 0.5 * z[:, j]
    signals = z @ random.normal(size=(size, num_signals))
    spread = random.uniform(0, 2)
    x = (z + random.uniform(0, 2)) * 10 ** random.uniform(-spread, spread, size)
    x[:, 0] = 1
    return x, np.squeeze(signals / signals.std(axis=0))


def regression(outcome, row_loss, sizes):
    def draw(size, random):
        x, signal = features(size, random)
        return np.zeros(size), (x, outcome(signal, random).astype(float))

    return by_rows(draw, lambda w, x, y: jnp.mean(row_loss(x @ w, y)) + 1e-6 * w @ w, sizes)


def with_heavy_tails(signal, random):
    return 10 ** random.uniform(-1, 2) * (3 * signal + random.standard_t(2.5, NUM_ROWS))


def softmax():
    def draw(size, random):
        x, signals = features(size // 10, random, 10)
        labels = np.argmax(signals + random.gumbel(size=signals.shape), axis=1)
        return np.zeros((size // 10, 10)), (x, labels)

    def mean_loss(w, x, labels):
        nats = optax.softmax_cross_entropy_with_integer_labels(x @ w, labels)
        return nats.mean() + 1e-4 * jnp.sum(w**2)

    return by_rows(draw, mean_loss, (30, 200, 800, 2000))


def factorisation():
    def draw(size, random):
        side, scale = size // 6, 10 ** random.uniform(-1, 1)
        left, right = random.normal(size=(2, side, 3))
        i, j = random.integers(side, size=(2, NUM_ROWS))
        y = scale * (np.sum(left[i] * right[j], axis=1) + 0.3 * random.standard_t(3, NUM_ROWS))
        return list(0.1 * random.normal(size=(2, side, 3))), (i, j, y)

    def mean_loss(p, i, j, y):
        return jnp.mean((jnp.sum(p[0][i] * p[1][j], axis=1) - y) ** 2)

    return by_rows(draw, mean_loss, (30, 120, 600, 900))


def network():
    def draw(size, random):
        width, x = round(size**0.5) - 4, random.normal(size=(NUM_ROWS, 6))
        y = np.sin(x @ random.normal(size=6) / 2) + x[:, 0] * x[:, 1] / 2
        sides = [6, width, width, 1]
        layers = [
            (random.normal(size=(a, b)) / a**0.5, np.zeros(b))
            for a, b in zip(sides, sides[1:], strict=False)
        ]
        y = 10 ** random.uniform(-1, 1) * (y + 0.1 * random.normal(size=NUM_ROWS))
        return layers, (x * 10 ** random.uniform(-0.7, 0.7, 6), y)

    def mean_loss(layers, x, y):
        for w, b in layers[:-1]:
            x = jnp.tanh(x @ w + b[None])
        return jnp.mean((x @ layers[-1][0][:, 0] + layers[-1][1] - y) ** 2)

    return by_rows(draw, mean_loss, (100, 400, 1500, 5000))


def mixture():
    def draw(size, random):
        count, scale = size // 5, 10 ** random.uniform(-1, 2, 2)
        centres = 3 * random.normal(size=(count, 2))[random.integers(count, size=NUM_ROWS)]
        y = scale * (5 + centres + random.standard_t(5, (NUM_ROWS, 2)))
        logs = np.tile(np.log(y.std(axis=0)), (count, 1))
        return {"logit": np.zeros(count), "mean": y[:count], "log": logs}, (y,)

    def mean_loss(p, y):
        each = jax.scipy.stats.norm.logpdf(y[:, None], p["mean"][None], jnp.exp(p["log"])[None])
        logs = each.sum(axis=2) + jax.nn.log_softmax(p["logit"])[None]
        return -jax.nn.logsumexp(logs, axis=1).mean()

    return by_rows(draw, mean_loss, (5, 10, 20, 40))


def peaks():
    """A spectrum: each peak has a height, a place and a width, in the instrument's units."""

    def curve(p, t):
        return jnp.exp(-(((t[:, None] - p[1][None]) / p[2][None]) ** 2)) @ p[0]

    def draw(size, random):
        count, height, span = size // 3, 10 ** random.uniform(-2, 3), 10 ** random.uniform(-1, 3)
        places, t = span * (1.0 + np.arange(count)), span * random.uniform(0, count + 1, NUM_ROWS)
        truth = np.stack([height * random.uniform(1, 3, count), places, 0 * places + 0.3 * span])
        y = np.asarray(curve(truth, t)) + 0.2 * height * random.normal(size=NUM_ROWS)
        start = truth * [[0.5], [1], [1.5]] + np.outer(
            [0, 0.15 * span, 0], random.normal(size=count)
        )
        return list(start), (t, y)

    return by_rows(draw, lambda p, t, y: jnp.mean((curve(p, t) - y) ** 2), (3, 6, 15, 36))


def variational():
    """A normal approximation, by one draw a step, to the posterior of the log rates of counts."""

    def draw(size, random):
        groups = size // 2 - 1
        exposure = 10 ** random.uniform(0, random.uniform(0.5, 3), groups)
        counts = random.poisson(exposure * np.exp(random.normal(random.uniform(-1, 3), 1, groups)))
        start = {"mean": random.uniform(-2, 2, groups + 1), "log": np.full(groups + 1, -2.0)}
        return start, (exposure, counts.astype(float))

    def bound(p, data, z, variance):
        """Without its constant. With z at the mean and the guide's variances, its expectation."""
        exposure, counts = data
        fit = exposure @ jnp.exp(z[1:] + variance[1:] / 2) - counts @ z[1:]
        fit += jnp.sum(counts * (jnp.log((counts + 0.5) / exposure) - 1))
        prior = jnp.sum((z[1:] - z[0]) ** 2 + variance[1:] + variance[0])
        return fit + (prior + (z[0] ** 2 + variance[0]) / 100) / 2 - p["log"].sum()

    def loss(p, data, key):
        z = p["mean"] + jnp.exp(p["log"]) * jax.random.normal(key, p["log"].shape)
        return bound(p, data, z, jnp.zeros_like(z))

    def score(p, data):
        return bound(p, data, p["mean"], jnp.exp(2 * p["log"]))

    return Kind(draw, loss, score, (8, 60, 400, 3000))


def additive(draw, score, sizes):
    """Noise from Student's t(3) on each gradient entry. The data begin with its scales."""

    def loss(x, data, key):
        normals = jax.random.normal(key, (4, len(x)))  # far quicker than jax.random.t
        noise = data[0] * normals[0] / jnp.sqrt(jnp.mean(normals[1:] ** 2, axis=0))
        return score(x, data) + noise @ (x - jax.lax.stop_gradient(x))

    return Kind(draw, loss, score, sizes)


def quadratic():
    def draw(size, random):
        units = 10 ** (random.uniform(0, 2) * random.uniform(-1, 1, size))
        rotation = np.linalg.qr(random.normal(size=(size, size)))[0]
        root = np.geomspace(1, 10 ** random.uniform(0.5, 2), size)[:, None] * rotation / units
        noise = 10 ** random.uniform(-1, 1) / units
        return np.zeros(size), (noise, root, 3 * units * random.normal(size=size))

    return additive(draw, lambda x, d: jnp.sum((d[1] @ (x - d[2])) ** 2) / 2, (2, 12, 50, 200))


def valley():
    def draw(size, random):
        noise, steepness = 10 ** random.uniform(-2, 0), 10 ** random.uniform(0, 2, size - 1)
        return random.uniform(-0.5, 0.5, size), (np.full(size, noise), steepness)

    def score(x, data):
        return data[1] @ (x[1:] - x[:-1] ** 2) ** 2 + jnp.sum((1 - x) ** 2)

    return additive(draw, score, (2, 20, 150, 5000))


def control():
    """A linear feedback for a noisy system. Too large a gain makes the simulation explode."""

    def draw(size, random):
        order = round(size**0.5)
        a, b = random.normal(size=(2, order, order)) / order**0.5
        a *= random.uniform(0.9, 1.1) / np.abs(np.linalg.eigvals(a)).max()
        return np.zeros((order, order)), (a, b * 10 ** random.uniform(-1, 1, order))

    def loss(gain, data, key):
        def step(x, noise):
            u = gain @ x
            return data[0] @ x + data[1] @ u + noise, x @ x + u @ u

        noises = jax.random.normal(key, (20, len(gain)))
        return jax.lax.scan(step, jnp.zeros(len(gain)), noises)[1].mean()

    def score(gain, data):
        def step(p, _):
            closed = data[0] + data[1] @ gain
            cost = jnp.trace(p) + jnp.trace(gain @ p @ gain.T)
            return closed @ p @ closed.T + jnp.eye(len(gain)), cost

        return jax.lax.scan(step, jnp.zeros_like(gain), length=20)[1].mean()

    return Kind(draw, loss, score, (4, 16, 100, 900))


KINDS = {
    "least squares": regression(with_heavy_tails, lambda m, y: (m - y) ** 2, (3, 30, 250, 1000)),
    "logistic": regression(
        lambda signal, random: 2 * signal > random.logistic(size=NUM_ROWS),
        optax.sigmoid_binary_cross_entropy,
        (2, 17, 90, 500),
    ),
    "poisson": regression(
        lambda signal, random: random.poisson(np.exp(random.uniform(-1, 3) + signal)),
        lambda m, y: jnp.exp(m) - y * m,
        (4, 10, 40, 160),
    ),
    "quantile": regression(
        with_heavy_tails, lambda m, y: jnp.maximum(0.8 * (y - m), 0.2 * (m - y)), (2, 8, 33, 120)
    ),
    **{
        kind.__name__: kind()
        for kind in (softmax, factorisation, network, mixture, peaks, variational)
        + (quadratic, valley, control)
    },
}
