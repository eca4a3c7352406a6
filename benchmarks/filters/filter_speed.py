"""The filter's time beside other libraries', and how its time and memory grow."""

import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report

VOLATILITY = qn.models.stochastic_volatility(), {"phi": 0.97, "sigma": 0.17, "beta": 0.63}
FOUR_STATES = (
    qn.StateSpaceModel(
        lambda p: qn.Normal(jnp.zeros(4), 1.0),
        lambda p, x, t, u: qn.Normal(p["A"] @ jnp.tanh(x), p["q"]),
        lambda p, x, t, u: qn.Normal(p["C"] @ x, p["r"]),
    ),
    {
        "A": 0.8 * np.eye(4) + 0.2 * np.eye(4, k=1),
        "C": np.eye(4) + 0.1,
        "q": np.full(4, 0.3),
        "r": np.ones(4),
    },
)


def data(case, num_steps):
    return qn.simulate(*case, key=jax.random.key(0), num_steps=num_steps)[1]


def ours(case, y, count, **options):
    return lambda p, key: qn.log_likelihood(
        case[0], p, y, key=key, num_particles=count, resample_below=1.0, **options
    )


def bound(function, params, gradient):
    compiled = jax.jit(jax.value_and_grad(function) if gradient else function)
    return functools.partial(compiled, params, jax.random.key(1))


def against_peers(case, count, repeats):
    from benchmarks.cases import peers

    (model, params), y = case, data(case, 1000)
    pomp = (peers.pypomp_volatility if case is VOLATILITY else peers.pypomp_four_states)(params, y)
    differentiable = {
        "qngp_jax": (ours(case, y, count), params),
        "pypomp": peers.pypomp_likelihood(pomp, count),
        "cuthbert": (lambda p, key: peers.cuthbert_likelihood(model, p, y, key, count), params),
    }
    values = {name: bound(*pair, False) for name, pair in differentiable.items()} | {
        "smcx": bound(lambda p, key: peers.smcx_likelihood(model, p, y, key, count), params, False),
        "particles": lambda: peers.particles_likelihood(params, y, count),
    }
    if count == 1000:  # a check that all of them run the same model
        assert np.ptp([float(call()) for call in values.values()]) < 10
    gradients = {name: bound(*pair, True) for name, pair in differentiable.items()}
    for what, calls in (("value", values), ("value and gradient", gradients)):
        times = report.warm_seconds(calls, repeats)
        cells = [1e3 * times[name] if name in times else "–" for name in values]
        yield [what, *cells, times["pypomp"] / times["qngp_jax"]]


def peak_memory(num_steps, count):
    bound(ours(VOLATILITY, data(VOLATILITY, num_steps), count), VOLATILITY[1], True)()[
        0
    ].block_until_ready()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    if not args.quick:  # first, since a child inherits its parent's peak
        memory = report.parallel(peak_memory, [(10_000, 10_000)], args)[0]
        sizes = [(1000, 1000), (10_000, 1000), (1000, 10_000), (10_000, 10_000)]
        times = report.warm_seconds(
            {
                size: bound(
                    ours(VOLATILITY, data(VOLATILITY, size[0]), size[1]), VOLATILITY[1], True
                )
                for size in sizes
            },
            3,
        )
        rows = [
            [f"{t:,}", f"{n:,}", 1e3 * time, 1e9 * time / t / n, "–"]
            for (t, n), time in times.items()
        ]
        rows[-1][-1] = memory
        report.table(
            "filter-scaling",
            ["T", "Particles", "ms", "ns a particle and step", "Peak MiB of the process"],
            rows,
            args,
        )
    settings = [
        ("volatility", VOLATILITY, 1000, 31),
        ("4 states, 40 parameters", FOUR_STATES, 1000, 7),
    ]
    if not args.quick:
        settings += [("volatility", VOLATILITY, 100, 31), ("volatility", VOLATILITY, 100_000, 1)]
    rows = [
        [name, f"{count:,}", *row]
        for name, case, count, repeats in settings
        for row in against_peers(case, count, repeats)
    ]
    header = [
        "Model",
        "Particles",
        "",
        "qngp_jax",
        "pypomp",
        "cuthbert",
        "smcx",
        "particles",
        "pypomp ÷ ours",
    ]
    report.table("filter-speed", header, rows, args)


if __name__ == "__main__":
    main()
