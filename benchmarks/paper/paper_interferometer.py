"""The paper's interferometer, fitted with the defaults."""

from collections import Counter

import jax
import matplotlib.pyplot as plt
import numpy as np

import qngp_jax as qn
from benchmarks import report

MODEL = qn.models.interferometer()
TRUTH = {"alpha0": 0.0, "alpha1": 1.0, "beta0": 0.0, "beta1": 1.0, "gamma": 0.4, "sigma": 0.18}
START = dict(zip(TRUTH, [0.2, 0.8, -0.2, 1.2, 0.0, 0.4], strict=True))
PAPER = [
    "-0.0035 ± 0.0026",
    "0.992 ± 0.0034",
    "-0.0001 ± 0.0027",
    "1.01 ± 0.0042",
    "0.42 ± 0.01",
    "0.14 ± 0.0052",
]


def one_run(run, num_steps, options):
    data_key, key = jax.random.split(jax.random.key(run))
    y = qn.simulate(MODEL, TRUTH, key=data_key, num_steps=num_steps)[1]
    return y, qn.fit(MODEL, START, y, key=key, **options)


def ellipse(p):
    angle = np.linspace(0, 2 * np.pi, 200)
    return p["alpha0"] + p["alpha1"] * np.cos(angle), p["beta0"] + p["beta1"] * np.sin(
        angle + p["gamma"]
    )


def draw(y, fit):
    drawing, axes = plt.subplots(figsize=(5, 4.5), layout="constrained")
    axes.plot(*y.T, "x", ms=3, alpha=0.4, label="data")
    for step in range(min(20, fit.num_iterations)):
        p = {name: rows[step] for name, rows in fit.trace.params.items()}
        axes.plot(*ellipse(p), "0.6", lw=0.8, label=None if step else "iterates")
    axes.plot(*ellipse(TRUTH), "r", lw=3, label="true")
    axes.plot(*ellipse(fit.params), "k", lw=1.2, label="estimate")
    axes.set(xlabel="y₁", ylabel="y₂", aspect="equal")
    axes.legend(loc="lower right")
    return drawing


def values(trees):
    return np.array([[tree[name] for name in TRUTH] for tree in trees])


def unmirrored(rows):
    """Negating β₁ and γ leaves the likelihood as it is, so the sign of β₁ is a convention."""
    flipped = np.isin(list(TRUTH), ["beta1", "gamma"])
    return np.where((rows[:, 3:4] < 0) & flipped, -rows, rows)


def main():
    args = report.options(__doc__, runs=100)
    settings = {"defaults": {}}
    if args.quick:
        settings = {"quick": {"method": "lookahead"}}
    truth, rows = values([TRUTH]), [["truth", *TRUTH.values()], ["paper, 50 particles", *PAPER]]
    for name, options in settings.items():
        jobs = [
            (run, 100 if args.quick else 1000, options)
            for run in range(2 if args.quick else args.runs)
        ]
        data, fits = zip(*report.parallel(one_run, jobs, args), strict=True)
        as_found = values(fit.params for fit in fits)
        found, mirrored = unmirrored(as_found), np.sum(as_found[:, 3] < 0)
        cells = [f"{column.mean():.4f} ± {column.std(ddof=1):.4f}" for column in found.T]
        converged = sum(fit.converged for fit in fits)
        rows.append([f"{name}: {converged} converged, {mirrored} mirrored", *cells])
        print(
            rows[-1],
            "particles:",
            Counter((fit.method, fit.num_particles) for fit in fits),
            flush=True,
        )
        if options.get("stderr", True):
            lower, upper = (values(fit.intervals()[end] for fit in fits) for end in (0, 1))
            errors = values(fit.stderr for fit in fits).mean(0)
            rows.append(
                ["bias in standard errors", *(f"{v:.2f}" for v in (found - truth).mean(0) / errors)]
            )
            rows.append(
                [
                    "95% intervals cover",
                    *(f"{v:.0%}" for v in ((lower < truth) & (truth < upper)).mean(0)),
                ]
            )
    report.table("interferometer", ["", "α₀", "α₁", "β₀", "β₁", "γ", "σ"], rows, args)
    report.figure("interferometer", draw(data[0], fits[0]), args)


if __name__ == "__main__":
    main()
