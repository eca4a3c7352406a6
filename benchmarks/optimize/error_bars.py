"""How often 95% intervals from `minimize`'s `stderr` hold the true minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import problems

# Each with its budget and its bounds.
CASES = {
    "quadratic10": (problems.ALL["quadratic10"], 2000, None),
    "rosenbrock2": (problems.ALL["rosenbrock2"], 2000, None),
    "well": (problems.well, 300, None),
    "logistic, minibatches": (problems.logistic, 2000, None),
    "decay curve, minibatches": (problems.decay_curve, 500, None),
    "quartic, two bounds met": (problems.quartic, 1000, (np.r_[0.9, -np.ones(6), 0.8], 5.0)),
    "heavy tails": (problems.heavy_tails, 1000, None),
}


def row(name, num_runs):
    build, budget, bounds = CASES[name]
    problem = build()

    def run(seed):
        start_key, key = jax.random.split(jax.random.key(seed))
        options = {"max_evaluations": budget, "has_gradient": True, "bounds": bounds}
        result = qn.minimize(problem.sample, problem.start(start_key), key=key, **options)
        return result.params, result.stderr, result.excess_loss, problem.loss(result.params)

    params, stderr, excess, losses = jax.device_get(jax.lax.map(run, jnp.arange(num_runs)))
    truth = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(problem.loss)),
        np.median(params, axis=0),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        options={"ftol": 0, "gtol": 1e-12, "maxcor": 50},
    )
    has_error = np.isfinite(stderr)
    covered = (np.abs(params - truth.x) < 1.96 * stderr)[has_error]
    shares = (f"{share:.1%}" for share in (has_error.any(axis=1).mean(), covered.mean()))
    given = has_error.any(axis=1)
    found = [
        name,
        f"{budget:,}",
        *shares,
        np.mean(excess[given]) / np.mean(losses[given] - truth.fun),
    ]
    print(*found, flush=True)
    return found


def main():
    args = report.options(__doc__, runs=200)
    jax.config.update("jax_enable_x64", True)
    jobs = [("well", 5)] if args.quick else [(name, args.runs) for name in CASES]
    header = [
        "Problem",
        "Evaluations",
        "Runs with errors",
        "Covered",
        "`excess_loss` ÷ the true one",
    ]
    report.table("error-bars", header, report.parallel(row, jobs, args), args)


if __name__ == "__main__":
    main()
