"""Noisy problems of the kinds that users bring, with 100 to 100,000 parameters, in float32."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import SVI, Trace_ELBO, autoguide
from sklearn import datasets


@dataclasses.dataclass(frozen=True)
class Problem:
    """`loss(params, key)` is noisy. Its mean over `num_scored` fixed keys is the score."""

    loss: Callable
    start: Callable
    rates: tuple = (1e-3, 1e-2, 1e-1)  # for Adam
    num_scored: int = 200

    def score(self, params):
        keys = jax.random.split(jax.random.key(12345), self.num_scored)
        return jax.lax.map(lambda key: self.loss(params, key), keys).mean()


def weights(**shapes):
    """Normal weights scaled by their fan-in, and zero biases."""

    def start(key):
        keys = jax.random.split(key, len(shapes))
        return {
            name: (len(shape) > 1) * jax.random.normal(key, shape) / np.prod(shape[:-1]) ** 0.5
            for key, (name, shape) in zip(keys, shapes.items(), strict=True)
        }

    return start


def small(*shapes):
    def start(key):
        keys = jax.random.split(key, len(shapes))
        return [0.1 * jax.random.normal(k, shape) for k, shape in zip(keys, shapes, strict=True)]

    return start


def factorisation():
    pixels = jnp.asarray(datasets.load_digits().data[:300] / 16, jnp.float32)

    def loss(p, key):
        i, j = jax.random.randint(key, (2, 128), 0, jnp.array([[300], [64]]))
        return jnp.mean((jnp.sum(p[0][i] * p[1][j], 1) - pixels[i, j]) ** 2)

    return Problem(loss, small((300, 5), (64, 5)))


def embeddings():
    """Skip-gram with negative sampling, on words of Zipf's frequencies in fifty topics."""
    size, topics = 3100, 50
    words = np.arange(size)
    table = jnp.asarray(np.repeat(words, np.ceil(2000 / (words + 10)).astype(int)))

    def loss(p, key):
        word, other, noise = table[jax.random.randint(key, (3, 256), 0, len(table))]
        context = other // topics * topics + word % topics
        near, far = (jnp.sum(p[0][word] * p[1][j], 1) for j in (context, noise))
        return jnp.mean(jax.nn.softplus(-near) + jax.nn.softplus(far))

    return Problem(loss, small((size, 16), (size, 16)))


def recommender():
    rng = np.random.default_rng(0)
    users, items = rng.integers(0, 800, 30_000), (500 * rng.random(30_000) ** 2).astype(int)
    tastes = np.sum(rng.normal(size=(800, 4))[users] * rng.normal(size=(500, 4))[items], 1)
    stars = 3.5 + rng.normal(size=500)[items] / 2 + tastes / 2 + 0.3 * rng.normal(size=30_000)
    users, items, stars = map(jnp.asarray, (users, items, stars))

    def loss(p, key):
        rows = jax.random.randint(key, (256,), 0, len(stars))
        u, v = p[0][users[rows]], p[1][items[rows]]
        gaps = jnp.sum(u * v, 1) + p[2][items[rows]] + p[3] - stars[rows]
        return jnp.mean(gaps**2 + 0.01 * jnp.sum(u**2 + v**2, 1))

    return Problem(loss, small((800, 8), (500, 8), (500,), ()))


def _variational(model, guide):
    svi = SVI(model, guide, optax.sgd(0.0), Trace_ELBO())
    start = svi.optim.get_params(svi.init(jax.random.key(0)).optim_state)
    return Problem(
        lambda p, key: svi.loss.loss(key, svi.constrain_fn(p), model, guide), lambda _: start
    )


def _cancer_model():
    columns, labels = datasets.load_breast_cancer(return_X_y=True)
    columns = jnp.asarray((columns - columns.mean(0)) / columns.std(0))

    def model():
        b = numpyro.sample("b", dist.Normal(0, 2).expand([30]).to_event(1))
        numpyro.sample("y", dist.Bernoulli(logits=columns @ b).to_event(1), obs=labels)

    return model


def mean_field():
    """Poisson counts with a random effect for each of 100 groups."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(100), 5)
    counts = rng.poisson(np.exp(2 + rng.normal(size=100))[groups])

    def model():
        centre, scale = numpyro.sample("m", dist.Normal(0, 5)), numpyro.sample("s", dist.Gamma(2))
        effects = numpyro.sample("e", dist.Normal(centre, scale).expand([100]).to_event(1))
        numpyro.sample("y", dist.Poisson(jnp.exp(effects[groups])).to_event(1), obs=counts)

    return _variational(model, autoguide.AutoNormal(model))


def full_rank():
    model = _cancer_model()
    return _variational(model, autoguide.AutoMultivariateNormal(model))


def low_rank():
    model = _cancer_model()
    return _variational(model, autoguide.AutoLowRankMultivariateNormal(model, rank=4))


def _digits(logits, start, **options):
    pixels, labels = datasets.load_digits(return_X_y=True)
    images, labels = jnp.asarray(pixels.reshape(-1, 8, 8) / 16, jnp.float32), jnp.asarray(labels)

    def loss(p, key):
        rows = jax.random.randint(key, (32,), 0, len(labels))
        found = logits(p, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(found, labels[rows]).mean()

    return Problem(loss, start, **options)


def perceptron():
    def logits(p, images):
        return jax.nn.relu(images.reshape(-1, 64) @ p["w"] + p["b"]) @ p["out"] + p["c"]

    return _digits(logits, weights(w=(64, 128), b=(128,), out=(128, 10), c=(10,)))


def convolutional():
    def logits(p, images):
        patches = jnp.stack(
            [images[:, i : i + 6, j : j + 6] for i in range(3) for j in range(3)], 3
        )
        maps = jax.nn.relu(patches @ p["kernel"] + p["b"])
        pooled = maps.reshape(-1, 3, 2, 3, 2, 8).mean((2, 4))
        return pooled.reshape(-1, 72) @ p["out"] + p["c"]

    return _digits(logits, weights(kernel=(9, 8), b=(8,), out=(72, 10), c=(10,)))


def recurrent():
    def logits(p, images):
        def step(state, row):
            return jnp.tanh(row @ p["into"] + state @ p["back"] + p["b"]), None

        state = jax.lax.scan(step, jnp.zeros((len(images), 24)), images.swapaxes(0, 1))[0]
        return state @ p["out"]

    return _digits(logits, weights(into=(8, 24), back=(24, 24), b=(24,), out=(24, 10)))


def attention():
    def logits(p, images):
        tokens = images @ p["into"] + p["places"]
        scores = (tokens @ p["query"]) @ (tokens @ p["key"]).mT / 4
        tokens += jax.nn.softmax(scores) @ (tokens @ p["value"])
        return jax.nn.gelu(jax.nn.standardize(tokens) @ p["mix"]).mean(1) @ p["out"]

    square = dict.fromkeys(["query", "key", "value", "mix"], (16, 16))
    return _digits(logits, weights(into=(8, 16), places=(8, 16), out=(16, 10), **square))


def physics_informed():
    """u″ = −π² sin πx on (−1, 1), with u = 0 at both ends, from random points."""

    def u(p, x):
        return jnp.tanh(jnp.tanh(x * p["into"][0] + p["b"]) @ p["w"] + p["c"]) @ p["out"][:, 0]

    def loss(p, key):
        points = jax.random.uniform(key, (32,), minval=-1)
        bends = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(p, points)
        misfit = bends + np.pi**2 * jnp.sin(np.pi * points)
        return jnp.mean(misfit**2) + u(p, -1.0) ** 2 + u(p, 1.0) ** 2

    return Problem(loss, weights(into=(1, 20), b=(20,), w=(20, 20), c=(20,), out=(20, 1)))


def neural_ode():
    """Van der Pol's field, from short paths solved by the midpoint rule."""

    def path(field, x):
        def step(x, _):
            x += 0.1 * field(x + 0.05 * field(x))
            return x, x

        return jax.lax.scan(step, x, length=10)[1]

    def truth(x):
        return jnp.stack([x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]], 1)

    def loss(p, key):
        x = jax.random.uniform(key, (16, 2), minval=-2, maxval=2)
        learned = path(lambda x: jnp.tanh(x @ p["w"] + p["b"]) @ p["out"], x)
        return jnp.mean((learned - path(truth, x)) ** 2)

    return Problem(loss, weights(w=(2, 32), b=(32,), out=(32, 2)))


def _correlated(size, scales):
    """Neighbouring features have a correlation of 0.9."""
    rng = np.random.default_rng(size)
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(size), range(size))))
    features = rng.normal(size=(8000, size)) @ root.T * scales
    return jnp.asarray(features, jnp.float32), features @ (rng.normal(size=size) / scales), rng


def linear_regression():
    features, signal, rng = _correlated(300, 1.0)
    targets = jnp.asarray(signal + rng.normal(size=len(signal)), jnp.float32)

    def loss(w, key):
        rows = jax.random.randint(key, (64,), 0, len(targets))
        return jnp.mean((features[rows] @ w - targets[rows]) ** 2) / 2

    return Problem(loss, lambda _: jnp.zeros(300))


def logistic_regression():
    """The features' scales span a factor of a hundred."""
    features, signal, rng = _correlated(500, np.geomspace(0.1, 10, 500))
    labels = jnp.asarray(signal / 8 + rng.logistic(size=len(signal)) > 0, jnp.float32)

    def loss(w, key):
        rows = jax.random.randint(key, (64,), 0, len(labels))
        return optax.sigmoid_binary_cross_entropy(features[rows] @ w, labels[rows]).mean()

    return Problem(loss, lambda _: jnp.zeros(500), (1e-4, 1e-3, 1e-2))


DEVELOPMENT = [
    factorisation,
    embeddings,
    mean_field,
    full_rank,
    perceptron,
    convolutional,
    recurrent,
    physics_informed,
    linear_regression,
]
# First run after the defaults were fixed.
HELD_BACK = [recommender, low_rank, attention, neural_ode, logistic_regression]
ALL = {problem.__name__: problem for problem in DEVELOPMENT + HELD_BACK}
