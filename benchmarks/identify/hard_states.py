"""Default fits of simulated models whose states the bootstrap filter cannot follow."""

import time

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import simulated

STUDIES = {
    "Lorenz-96, 20 states": simulated.lorenz96,
    "ten counts": simulated.counts,
    "level and eleven seasons": simulated.seasonal,
    "pendulum, sharp sensor": simulated.pendulum,
    "40 subjects, random effects": simulated.random_effects,
    "returns with a crash": simulated.crash,
}


def row(name, runs):
    study, seconds, is_right = STUDIES[name](), [], []
    for run in range(runs):
        data_key, key = jax.random.split(jax.random.key(run))
        y, began = study.draw(data_key), time.perf_counter()
        fit = qn.fit(study.model, study.start, y, key=key)
        seconds.append(time.perf_counter() - began)
        gaps = [abs(fit.params[k] - value) / fit.stderr[k] for k, value in study.truth.items()]
        is_right.append(fit.converged and not fit.warnings and max(gaps) < 3)
    options = {"method": "lookahead", "num_particles": 64}
    keys = jax.random.split(key, 30)
    values = [qn.log_likelihood(study.model, study.truth, y, key=key, **options) for key in keys]
    times = f"{seconds[0]:.0f} / {np.median(seconds):.1f}"
    return [name, np.std(values, ddof=1), f"{sum(is_right)} of {runs}", times]


def main():
    args = report.options(__doc__)
    jax.config.update("jax_enable_x64", True)
    jobs = [("pendulum, sharp sensor", 1)] if args.quick else [(name, 10) for name in STUDIES]
    header = ["Model", "Deviation", "Converged and covers", "Seconds: first / median"]
    report.table("hard-states", header, report.parallel(row, jobs, args), args)


if __name__ == "__main__":
    main()
