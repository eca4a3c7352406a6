"""`fit` with its defaults on four real series, against exact likelihoods."""

import time

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import real_data


def fits(name, double, num_keys):
    case, rows = real_data.CASES[name](), []
    exact = real_data.exact_standard_errors(case)
    for seed in range(num_keys):
        with jax.enable_x64(double):
            began = time.perf_counter()
            fit = qn.fit(
                case.model, case.start, case.y, inputs=case.inputs, key=jax.random.key(seed)
            )
        seconds = time.perf_counter() - began
        error = np.abs(np.sqrt(np.diag(fit.covariance)) / exact - 1).max()
        rows.append([real_data.shortfall(case, fit.params), error, seconds, fit.converged])
        print(
            name,
            double,
            seed,
            np.round(rows[-1], 3),
            fit.num_particles,
            fit.num_evaluations,
            flush=True,
        )
    shortfalls, errors, seconds, converged = np.transpose(rows)
    return [
        name,
        "float64" if double else "float32",
        f"{np.median(shortfalls):z.3f} / {shortfalls.max():z.3f}",
        f"{np.median(errors):.1%} / {errors.max():.1%}",
        f"{converged.sum():.0f} of {num_keys}",
        f"{seconds[0]:.0f} / {np.median(seconds):.2g}",
    ]


def main():
    args = report.options(__doc__)
    jobs = [(name, double, 10) for name in real_data.CASES for double in (True, False)]
    rows = report.parallel(fits, [("nile", True, 2)] if args.quick else jobs, args)
    header = [
        "Series",
        "",
        "Shortfall: median / worst",
        "Error of the worst standard error: median / worst",
        "Converged",
        "Seconds: first / median",
    ]
    report.table("accuracy", header, rows, args)


if __name__ == "__main__":
    main()
