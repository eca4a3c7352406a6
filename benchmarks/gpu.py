"""The same calls on a GPU and on its machine's CPU: their answers, and their times once compiled.

Every case compiles in a process of its own, all at once. Then they take turns to be timed.
"""

import multiprocessing
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import qngp_jax as qn
from benchmarks import report
from qngp_jax import components

VOLATILITY = {"phi": 0.9, "sigma": 0.3, "beta": 1.0}


def returns(count):
    random, x = np.random.default_rng(0), np.zeros(count)
    for t in range(1, count):
        x[t] = 0.9 * x[t - 1] + 0.3 * random.normal()
    return np.exp(x / 2) * random.normal(size=count)


def fitting(model, start, y, **options):
    def call():
        fit = qn.fit(model, start, y, key=jax.random.key(0), **options)
        return ravel_pytree(fit.params)[0], ravel_pytree(fit.stderr)[0]

    return call


def kalman_fit():
    random = np.random.default_rng(0)
    y = np.cumsum(random.normal(size=200)) + 2 * random.normal(size=200)
    return fitting(components.model(components.level()), None, y)


def finite_fit():
    y = np.repeat([1.0, -1.0] * 5, 30) + 0.7 * np.random.default_rng(0).normal(size=300)
    start = {"P": [[0.8, 0.2], [0.2, 0.8]], "mean": [0.5, -0.5], "scale": 1.0}
    return fitting(qn.models.markov_switching(), start, y)


def lookahead_fit():
    return fitting(qn.models.stochastic_volatility(), VOLATILITY, returns(500))


def bootstrap_fit():
    return fitting(qn.models.stochastic_volatility(), VOLATILITY, returns(200), method="bootstrap")


def score_of_100000_particles():
    model, y = qn.models.stochastic_volatility(), returns(200)

    def value(params, key):
        return qn.log_likelihood(model, params, y, key=key, num_particles=10**5, method="bootstrap")

    score = jax.jit(lambda key: ravel_pytree(jax.grad(value)(VOLATILITY, key))[0])

    def call():
        scores = np.array([score(jax.random.key(seed)) for seed in range(4)])
        return scores.mean(axis=0), scores.std(axis=0, ddof=1) / 2

    return call


def minimize_10_parameters():
    curvature = jnp.geomspace(1, 1e3, 10)

    def loss(x, key):
        return curvature @ (jnp.cumsum(x) - 1) ** 2 + jax.random.normal(key, x.shape) @ x

    def call():
        result = qn.minimize(loss, jnp.zeros(10), key=jax.random.key(0), max_evaluations=1000)
        return result.params, result.stderr

    return call


def qngp_on_a_network():
    """The answer is the logarithm of the loss, for three seeds."""
    random, optimizer = np.random.default_rng(0), qn.qngp()
    sizes = [32, 256, 256, 1]
    start = [random.normal(size=s) / s[0] ** 0.5 for s in zip(sizes, sizes[1:], strict=False)]

    def loss(weights, key, count=256):
        x = jax.random.normal(key, (count, 32))
        y = jnp.tanh(jnp.tanh(x @ weights[0]) @ weights[1]) @ weights[2]
        return jnp.mean((y[:, 0] - jnp.sin(x[:, 0] * x[:, 1])) ** 2)

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    @jax.jit
    def train(weights, key):
        state = jax.lax.scan(step, (weights, optimizer.init(weights)), jax.random.split(key, 500))
        return jnp.log(loss(qn.averaged_params(state[0][1]), jax.random.key(9), 8192))

    def call():
        logs = np.array([train(start, jax.random.key(seed)) for seed in range(3)])
        return logs.mean(keepdims=True), logs.std(ddof=1, keepdims=True)

    return call


CASES = [
    *(kalman_fit, finite_fit, lookahead_fit, bootstrap_fit, score_of_100000_particles),
    *(minimize_10_parameters, qngp_on_a_network),
]


def measure(case, platform, barrier, lock, results):
    jax.config.update("jax_platforms", platform)
    warnings.simplefilter("ignore")
    try:
        call, answers = case(), []
        first = report.seconds(lambda: answers.append(jax.device_get(call())))
        print(case.__name__, platform, f"{first:.1f} s", *answers[0], flush=True)
    finally:
        barrier.wait()
    with lock:
        second = report.seconds(lambda: answers.append(jax.device_get(call())))
        print(case.__name__, platform, f"again {second:.2f} s", flush=True)
    results[case.__name__, platform] = answers, second


def row(name, results):
    if (name, "cuda,cpu") not in results or (name, "cpu") not in results:
        return [name, "failed", *"––––"]
    (((ours, error), (again, _)), gpu), (((theirs, other_error), _), cpu) = (
        results[name, platform] for platform in ("cuda,cpu", "cpu")
    )
    gap = float(np.max(np.abs(ours - theirs) / np.hypot(error, other_error)))
    return [name, gap, "yes" if np.array_equal(ours, again) else "no", gpu, cpu, gpu / cpu]


def main():
    args = report.options(__doc__, only="")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    cases = [case for case in CASES if any(n in case.__name__ for n in args.only.split(","))]
    context = multiprocessing.get_context("spawn")
    shared = context.Barrier(2 * len(cases)), context.Lock(), context.Manager().dict()
    workers = [
        context.Process(target=measure, args=(case, platform, *shared))
        for case in cases
        for platform in ("cuda,cpu", "cpu")
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    header = ["Call", "Gap, in errors", "One key, one answer", "GPU s", "CPU s", "GPU ÷ CPU"]
    report.table("gpu", header, [row(case.__name__, shared[2]) for case in cases], args)


if __name__ == "__main__":
    main()
