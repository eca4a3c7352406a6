"""The paper's one-dimensional example: the Hessian from twelve noisy gradients."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import qngp_jax as qn
from benchmarks import report


def cost(x):
    return 4 * (x - 6) ** 2 + jnp.exp(1.2 * x - 5) + 10 - 10 * jnp.sin(1.2 * x)


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    iterates, grid = np.linspace(-5, 7, 12), np.linspace(-15, 7, 221)
    slopes, exact = jax.vmap(jax.grad(cost))(iterates), jax.vmap(jax.hessian(cost))(grid)

    @jax.jit
    def band(key):
        gradients = slopes + 10 * jax.random.normal(key, slopes.shape)
        options = {
            "prior_mean": 100.0,
            "kernel": qn.SquaredExponential(1000.0, 0.2),
            "gradient_noise": 100.0,
        }
        found = jax.vmap(lambda x: qn.hessian_posterior(x, iterates, gradients, **options))(grid)
        return found.mean.ravel(), jnp.sqrt(found.covariance.ravel())

    mean, std = np.array([band(jax.random.key(seed)) for seed in range(100)]).swapaxes(0, 1)
    errors, inside = mean - np.asarray(exact), grid >= -5
    row = [
        np.sqrt(np.mean(errors[:, inside] ** 2)),
        f"{np.mean((abs(errors) < 2 * std)[:, inside]):.0%}",
    ]
    report.table("hessian", ["RMS error on [−5, 7]", "Truth within two deviations"], [row], args)

    drawing, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    axes.fill_between(
        grid, mean[0] - 2 * std[0], mean[0] + 2 * std[0], alpha=0.25, label="two deviations"
    )
    axes.plot(grid, mean[0], label="GP mean")
    axes.plot(grid, exact, "k--", label="true Hessian")
    axes.plot(iterates, np.full(12, -40), "k|", label="gradients measured")
    axes.set(xlabel="x", ylabel="Hessian")
    axes.legend()
    report.figure("hessian", drawing, args)


if __name__ == "__main__":
    main()
