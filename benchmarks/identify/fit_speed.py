"""Fits and scores beside an earlier release and TMB, each in a process of its own.

`--released` is a checkout of that release, and `--rscript` an Rscript that has TMB. Both are
optional. Turn off any cache of compiled code first.
"""

import json
import os
import shutil
import subprocess
import tempfile
import time

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import real_data

TMB = report.ROOT / "benchmarks" / "tmb"


def load(name):
    if name in real_data.CASES:
        return real_data.CASES[name]()
    from benchmarks.cases import published  # which needs the present release

    return getattr(published, name)()


def score_cost(case, covariance, options):
    """The score's variance in squared standard errors, times its seconds."""
    score = jax.jit(
        jax.grad(lambda p, key: qn.log_likelihood(case.model, p, case.y, key=key, **options))
    )
    keys = jax.random.split(jax.random.key(0), 100)
    scores = np.array([np.hstack(jax.tree.leaves(score(case.mle, key))) for key in keys])
    seconds = report.warm_seconds({"score": lambda: score(case.mle, keys[0])}, 20)["score"]
    return np.trace(np.cov(scores.T) @ covariance) * seconds


def measure(name, began, num_fits):
    case, seconds = load(name), []
    for seed in range(1 + num_fits):
        fit = qn.fit(case.model, case.start, case.y, key=jax.random.key(seed))
        seconds.append(time.time() - began)
        began = time.time()
    options = (
        {"num_particles": fit.num_particles, "method": fit.method} if hasattr(fit, "method") else {}
    )
    return {
        "cold": seconds[0],
        "warm": np.median(seconds[1:]),
        "score": score_cost(case, fit.covariance, options) if name in ("gbpusd", "varve") else None,
        "converged": bool(fit.converged),
        "params": {key: np.ravel(value).tolist() for key, value in fit.params.items()},
    }


def by_checkout(folder, name, num_fits):
    return report.in_child(__file__, [name, time.time(), num_fits], folder)


def by_tmb(rscript, folder, name):
    """The seconds of a fit once the template is compiled, its estimates and their errors."""
    np.savetxt(f"{folder}/y.txt", load(name).y)
    command = [rscript, TMB / "fit.R", folder, name, f"{folder}/y.txt"]
    environment = os.environ | {"PATH": os.path.dirname(rscript) + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    seconds, _, *rest = map(float, done.stdout.splitlines()[-1].split())
    return seconds, *np.reshape(rest, (2, -1))


def main():
    args = report.options(__doc__, child="", released="", rscript="")
    jax.config.update("jax_enable_x64", True)
    if args.child:
        print(json.dumps(measure(*json.loads(args.child))))
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(TMB / "states.cpp", folder)
        for name in ["nile"] if args.quick else ["nile", "gbpusd", "varve", "three_currencies"]:
            ours, old, tmb = by_checkout(report.ROOT, name, 5), {}, "–"
            if args.released and name in real_data.CASES:
                old = by_checkout(args.released, name, 1)
            if args.rscript and name != "nile":
                tmb, estimates, errors = by_tmb(args.rscript, folder, name)
            if args.rscript and name == "three_currencies":
                p = ours["params"]
                found = np.hstack([2 * np.arctanh(p["phi"]), p["log_sigma"], p["mu"], p["o"]])
                print("From TMB's, in standard errors:", ((found - estimates) / errors).round(2))
            gain = old["score"] / ours["score"] if old.get("score") else "–"
            times = [ours["warm"], old.get("warm", "–"), tmb, ours["cold"], old.get("cold", "–")]
            rows.append([name.replace("_", " "), *times, gain])
            print(rows[-1], "converged:", ours["converged"], flush=True)
    header = ["Series", "Second fit", "Version 0.1", "TMB", "From a cold process", "Version 0.1"]
    columns = zip([*header, "Gain in the score's variance × time"], *rows, strict=True)
    header, *rows = zip(*(column for column in columns if set(column[1:]) != {"–"}), strict=True)
    report.table("fit-speed", header, rows, args)


if __name__ == "__main__":
    main()
