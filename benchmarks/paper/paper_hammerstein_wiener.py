"""A two-input, two-output Hammerstein-Wiener system, identified from its data alone."""

import time
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import qngp_jax as qn
from benchmarks import report

MODEL = qn.models.hammerstein_wiener()
BREAKS = {
    "input_saturation": np.array([-0.8, 0.9]),
    "input_dead_zone": np.array([-0.4, 0.3]),
    "output_dead_zone": np.array([-0.3, 0.4]),
    "output_saturation": np.array([-1.2, 1.0]),
}
TRUTH = BREAKS | {
    "A": np.array(
        [
            [0.941, -0.144, 0.014, 0.009],
            [0.128, 0.315, -0.435, 0.132],
            [0.059, -0.253, 0.185, 0.151],
            [0.007, 0.160, -0.027, -0.204],
        ]
    ),
    "B": np.array([[0.536, -0.276], [-0.316, 0.692], [-0.458, -0.124], [-0.052, -0.085]]),
    "C": np.array([[0.398, 0.718, 0.278, 0.031], [-0.455, -0.294, 0.252, 0.120]]),
    "D": np.array([[1.1, 0], [-0.86, 0]]),
    "sigma_w": 0.1,
    "sigma_e": 0.1,
}
FREQUENCIES = np.linspace(0, np.pi, 1001)[1:]


def linear_start(u, y, order=4, lags=40):
    """A least-squares impulse response, reduced to `order` states by Ho and Kalman's method."""
    past = np.hstack([u[lags - k : len(u) - k] for k in range(lags + 1)])
    weights = np.linalg.lstsq(past, y[lags:])[0]
    impulse = weights.reshape(lags + 1, 2, 2).swapaxes(1, 2)
    hankel = np.block(
        [[impulse[1 + i + j] for j in range(lags // 4)] for i in range(lags // 4 + 1)]
    )
    left, values, right = np.linalg.svd(hankel)
    seen, reached = (
        left[:, :order] * values[:order] ** 0.5,
        right[:order] * values[:order, None] ** 0.5,
    )
    a = np.linalg.lstsq(seen[:-2], seen[2:])[0]
    deviation = np.std(y[lags:] - past @ weights)
    return {
        "A": a * min(1, 0.98 / np.abs(np.linalg.eigvals(a)).max()),
        "B": reached[:, :2],
        "C": seen[:2],
        "D": impulse[0],
        # Nearly the identity, but with some data beyond each break point to move it.
        "input_saturation": np.quantile(u[:, 0], [0.05, 0.95]),
        "input_dead_zone": np.array([-0.05, 0.05]) * u[:, 1].std(),
        "output_dead_zone": np.array([-0.05, 0.05]) * y[:, 0].std(),
        "output_saturation": np.quantile(y[:, 1], [0.02, 0.98]),
        "sigma_w": deviation,
        "sigma_e": deviation,
    }


def one_run(run, num_steps, options):
    data_key, key = jax.random.split(jax.random.key(run))
    u = np.random.default_rng(run).normal(size=(num_steps, 2))
    y = np.asarray(qn.simulate(MODEL, TRUTH, key=data_key, inputs=u)[1])
    start = linear_start(u, y)
    with warnings.catch_warnings(action="ignore"):
        # The state's coordinates are arbitrary, so there are no standard errors to be had.
        fit = qn.fit(MODEL, start, y, inputs=u, key=key, stderr=False, **options)
    return jax.tree.map(np.asarray, fit.params), fit.converged, errors(start)[1]


def response(p):
    shifts = np.exp(1j * FREQUENCIES)[:, None, None] * np.eye(4)
    return p["C"] @ np.linalg.inv(shifts - p["A"]) @ p["B"] + p["D"]


def errors(p):
    """The worst break point's error, and the relative H₂ error."""
    worst = max(np.abs(p[name] - value).max() for name, value in BREAKS.items())
    return worst, np.linalg.norm(response(p) - response(TRUTH)) / np.linalg.norm(response(TRUTH))


def draw_curves(axes, x, curves, truth):
    mean, std = np.mean(curves, axis=0), np.std(curves, axis=0)
    axes.fill_between(x, mean - 2 * std, mean + 2 * std, alpha=0.4, label="two deviations")
    axes.plot(x, mean, label="mean")
    axes.plot(x, truth, "r--", lw=1, label="true")


def draw(found):
    drawing, (top, bottom) = plt.subplots(2, 4, figsize=(11, 5), layout="constrained")
    x = np.linspace(-1.6, 1.6, 321)
    for axes, name in zip(top, BREAKS, strict=True):
        clipped = np.array([np.clip(x, *p[name]) for p in [TRUTH, *found]])
        curves = clipped if "saturation" in name else x - clipped
        draw_curves(axes, x, curves[1:], curves[0])
        axes.set_title(name.replace("_", " "))
    gains = 20 * np.log10(np.abs([response(p) for p in [TRUTH, *found]]))
    for axes, (i, j) in zip(bottom, np.ndindex(2, 2), strict=True):
        draw_curves(axes, FREQUENCIES, gains[1:, :, i, j], gains[0, :, i, j])
        axes.set(title=f"input {j + 1} to output {i + 1} (dB)", xscale="log", xlabel="rad/sample")
    top[0].legend()
    return drawing


def main():
    args = report.options(__doc__, runs=6, paper_size=False)
    jax.config.update("jax_enable_x64", True)
    runs, num_steps, options = args.runs, 2000, {}
    if args.paper_size:
        runs, options = 100, {"num_particles": 2500, "max_iterations": 1000}
    if args.quick:
        runs, num_steps, options = (
            1,
            300,
            {"method": "bootstrap", "num_particles": 20, "max_iterations": 10},
        )
    began = time.perf_counter()
    jobs = [(run, num_steps, options) for run in range(runs)]
    found, converged, at_start = zip(*report.parallel(one_run, jobs, args), strict=True)
    breaks, h2 = np.transpose([errors(p) for p in found])
    row = [
        f"{sum(converged)} of {runs}",
        f"{np.sum((breaks <= 0.05) & (h2 <= 0.05))} of {runs}",
        f"{np.median(breaks):.3f} / {breaks.max():.3f}",
        f"{np.median(h2):.1%} / {h2.max():.1%}",
        f"{np.median(at_start):.1%}",
    ]
    row += [
        f"{np.mean(v):.4f} ± {np.std(v):.4f}"
        for v in ([p[name] for p in found] for name in ("sigma_w", "sigma_e"))
    ]
    header = [
        "Converged",
        "Runs within 0.05 and 5%",
        "Worst break point: median / worst",
        "H₂ error: median / worst",
        "At the start",
        "σ_w (0.1)",
        "σ_e (0.1)",
        "Seconds",
    ]
    report.table("hammerstein-wiener", header, [[*row, time.perf_counter() - began]], args)
    report.figure("hammerstein-wiener", draw(found), args)


if __name__ == "__main__":
    main()
