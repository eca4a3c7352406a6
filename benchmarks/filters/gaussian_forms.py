"""The extended, iterated and sigma-point filters, by how near their maxima lie to the true one."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks import report
from benchmarks.cases import long_and_slow
from benchmarks.cases.long_and_slow import EQUATIONS, INTERVAL, NUM_SUBSTEPS

NODES, WEIGHTS = 3**0.5 * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6


def by_slope(function, mean, variance, at=None):
    """For a function with a mean and a deviation: its mean, slope, and the variance left over."""
    at = mean if at is None else at
    (value, scale), (slope, _) = jax.jvp(function, (at,), (jnp.ones_like(at),))
    return value + slope * (mean - at), slope, scale**2


def by_points(function, mean, variance, at=None):
    values, scales = function(mean + jnp.sqrt(variance) * NODES)
    centre, slope = WEIGHTS @ values, WEIGHTS @ (NODES * values) / jnp.sqrt(variance)
    return centre, slope, WEIGHTS @ ((values - centre) ** 2 + scales**2) - slope**2 * variance


FORMS = {"extended": (by_slope, 1), "iterated": (by_slope, 3), "sigma points": (by_points, 1)}


def named(free):
    return dict(zip("absr", [*free[:2], *jnp.exp(free[2:])], strict=True))


def loss_of(name, sensor, y, linearised, num_updates):
    (terms, _, first), step = EQUATIONS[name], INTERVAL / NUM_SUBSTEPS

    def loss(free):
        p = named(free)

        def moved(x):
            drift, diffusion = terms(p, x, jnp)
            return x + step * drift, diffusion * step**0.5

        def substep(belief, _):
            mean, slope, rest = linearised(moved, *belief)
            return (mean, slope**2 * belief[1] + rest), None

        def row(belief, y):
            at, variance = belief
            for _ in range(num_updates):
                mean, slope, rest = linearised(lambda x: (sensor(x, jnp), p["r"]), *belief, at)
                spread = slope**2 * variance + rest
                at = belief[0] + variance * slope * (y - mean) / spread
            following = jax.lax.scan(substep, (at, variance * rest / spread), length=NUM_SUBSTEPS)
            return following[0], ((y - mean) ** 2 / spread + jnp.log(spread)) / 2

        return jax.lax.scan(row, (jnp.float64(first), jnp.float64(0.25)), y)[1].sum()

    return jax.jit(jax.value_and_grad(loss))


def row(name, sensor, seeds):
    shortfalls, costs = np.zeros((2, len(FORMS), len(seeds)))
    for j, seed in enumerate(seeds):
        case = long_and_slow.equation(name, seed, long_and_slow.SENSORS[sensor])
        top, (a, b, s, r) = long_and_slow.maximum(case), case.mle.values()
        for i, form in enumerate(FORMS.values()):
            both = loss_of(name, long_and_slow.SENSORS[sensor], case.y, *form)
            start, began = np.array([a, b, np.log(s), np.log(r)]), time.process_time()
            found = scipy.optimize.minimize(both, start, jac=True, method="BFGS", tol=1e-3)
            costs[i, j] = time.process_time() - began
            with np.errstate(all="ignore"):
                shortfalls[i, j] = top - case.exact(jax.tree.map(float, named(found.x)))
    pairs = zip(np.median(shortfalls, axis=1), np.median(costs, axis=1), strict=True)
    cells = (
        (f"{short:.2f}" if short < 100 else "lost") + f" / {cost:.2f}" for short, cost in pairs
    )
    return [name, sensor, *cells]


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    seeds = range(1 if args.quick else 3)
    jobs = [(name, sensor, seeds) for name in EQUATIONS for sensor in long_and_slow.SENSORS]
    rows = report.parallel(row, jobs[: 1 if args.quick else None], args)
    report.table("gaussian-forms", ["Equation", "Sensor", *FORMS], rows, args)


if __name__ == "__main__":
    main()
