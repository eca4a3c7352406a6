"""The paper's scalar linear model: BFGS on the exact likelihood, `qngp` on a noisy one."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import qngp_jax as qn
from benchmarks import report

MODEL = qn.models.linear_gaussian()
TRUTH = np.array([0.9, 1.0, np.log(0.1), np.log(0.5)])  # a, c, log q, log r


def matrices(theta):
    a, c, q, r = (jnp.full((1, 1), value) for value in (*theta[:2], *jnp.exp(theta[2:])))
    return {"A": a, "C": c, "Q": q, "R": r, "P0": q}


@jax.jit
@jax.value_and_grad
def cost(theta, y):
    return -qn.kalman_filter(MODEL, matrices(theta), y).log_likelihood


@jax.jit
def by_qngp(start, y, key):
    def noisy(theta, key):
        (value, gradient), noise = cost(theta, y), jax.random.normal(key, (5,))
        return value + noise[0], gradient + noise[1:]

    return qn.minimize(noisy, start, key=key, has_gradient=True).params


def by_bfgs(start, y):
    return scipy.optimize.minimize(cost, start, args=(y,), jac=True, method="BFGS").x


def one_run(run):
    data_key, key = jax.random.split(jax.random.key(run))
    y = qn.simulate(MODEL, matrices(TRUTH), key=data_key, num_steps=100)[1]
    rng = np.random.default_rng(run)
    start = np.array([rng.uniform(-1, 1), rng.uniform(0.5, 1.5), *np.log(rng.uniform(0.05, 1, 2))])
    found = np.array([by_bfgs(start, y), by_qngp(start, y, key)])
    # The maximum is the best of exact searches from the truth and from both results.
    least = min(cost(by_bfgs(point, y), y)[0] for point in (TRUTH, *found))
    return found, [cost(point, y)[0] - least for point in found]


def spectrum(theta, frequencies):
    a, c, log_q, log_r = theta
    return 10 * np.log10(
        c**2 * np.exp(log_q) / np.abs(np.exp(1j * frequencies) - a) ** 2 + np.exp(log_r)
    )


def main():
    args = report.options(__doc__, runs=100)
    jax.config.update("jax_enable_x64", True)
    runs = report.parallel(one_run, [(run,) for run in range(2 if args.quick else args.runs)], args)
    found, gaps = (np.array(part).swapaxes(0, 1) for part in zip(*runs, strict=True))
    drawing, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    frequencies, rows = np.geomspace(0.01, np.pi, 100), []
    for name, thetas, gap, axes in zip(
        ["BFGS, exact", "qngp, unit noise"], found, gaps, panels, strict=True
    ):
        a, c, log_q, log_r = thetas.T
        cells = [
            f"{v.mean():.3f} ± {v.std():.3f}" for v in (a, c**2 * np.exp(log_q), np.exp(log_r))
        ]
        rows.append([name, f"{np.sum(gap <= 0.1)} of {len(gap)}", np.median(gap), *cells])
        for theta in thetas:
            axes.semilogx(frequencies, spectrum(theta, frequencies), "C0", alpha=0.2, lw=0.8)
        axes.semilogx(frequencies, spectrum(TRUTH, frequencies), "r", label="true")
        axes.set(title=name, xlabel="frequency (rad/sample)")
    panels[0].set(ylabel="output spectrum (dB)")
    panels[0].legend()
    header = [
        "",
        "Within 0.1 of the maximum",
        "Median shortfall",
        "a (0.9)",
        "c²q (0.1)",
        "r (0.5)",
    ]
    report.table("linear", header, rows, args)
    report.figure("linear", drawing, args)


if __name__ == "__main__":
    main()
