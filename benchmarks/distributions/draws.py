"""Nanoseconds for one exact draw, beside NumPy's and JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np

import qngp_jax as qn
from benchmarks import report

COUNT = 100_000
MEANS = [(0, 1), (0, 10), (0, 40), (30, 90), (1e4, 1e5)]


def row(low, high, args):
    random, key = np.random.default_rng(0), jax.random.key(0)
    mean = random.uniform(low, high, COUNT)
    total = random.integers(2 * high, 20 * high + 100, COUNT)
    m, n, p = map(jnp.asarray, (mean, total, mean / total))
    calls = {
        "our binomial": lambda: _BINOMIAL(key, n, p),
        "NumPy's binomial": lambda chance=mean / total: random.binomial(total, chance),
        "JAX's binomial": lambda: jax.random.binomial(key, n, p),
        "our Poisson": lambda: _POISSON(key, m),
        "NumPy's Poisson": lambda: random.poisson(mean),
        "JAX's Poisson": lambda: jax.random.poisson(key, m),
    }
    times = report.warm_seconds(calls, 1 if args.quick else 15)
    return {"Means": f"{low:,g} to {high:,g}"} | {
        k: round(1e9 * v / COUNT) for k, v in times.items()
    }


_BINOMIAL = jax.jit(lambda key, total, chance: qn.Binomial(total, chance).sample(key))
_POISSON = jax.jit(lambda key, rate: qn.Poisson(rate).sample(key))


def main():
    args, rows = report.options(__doc__), []
    for has_x64 in (False, True):
        with jax.enable_x64(has_x64):
            rows += [{"Type": f"float{32 << has_x64}"} | row(*means, args) for means in MEANS]
    report.table("draws", list(rows[0]), [list(found.values()) for found in rows], args)


if __name__ == "__main__":
    main()
