"""How often the 95% intervals of `fit` cover the truth, for Poisson counts of an AR(1) state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import report

import qngp_jax as qn

MODEL = dataclasses.replace(
    qn.models.stochastic_volatility(),
    observation=lambda p, x, t, u: qn.Poisson(p["beta"] * jnp.exp(x)),
)
TRUTH = {"beta": 5.0, "phi": 0.6, "sigma": 0.5}


def one_run(run):
    data_key, key = jax.random.split(jax.random.key(run))
    y = qn.simulate(MODEL, TRUTH, key=data_key, num_steps=200)[1]
    fit = qn.fit(MODEL, {"beta": 1.0, "phi": 0.0, "sigma": 1.0}, y, key=key)
    lower, upper = fit.intervals()
    return [
        *(bool(lower[name] < value < upper[name]) for name, value in TRUTH.items()),
        fit.converged,
    ]


def main():
    args = report.options(__doc__, runs=200)
    found = report.parallel(
        one_run, [(run,) for run in range(2 if args.quick else args.runs)], args
    )
    report.table(
        "coverage",
        [*TRUTH, "Converged"],
        [[f"{share:.1%}" for share in np.mean(found, axis=0)]],
        args,
    )


if __name__ == "__main__":
    main()
