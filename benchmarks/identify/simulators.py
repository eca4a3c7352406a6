"""Fits of three simulators from cold processes: where they end, and how soon, beside pypomp."""

import json
import sys
import time
import warnings

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases.simulator_cases import CASES, model_of, numpy_log_likelihood, pypomp_of
from benchmarks.identify import cold_start

# For IF2: particles, iterations and the deviation of its random walk, which halves in 50 of them.
PYPOMP = [
    (250, 100, 0.02),
    (250, 100, 0.05),
    (1000, 100, 0.02),
    (1000, 100, 0.05),
    (1000, 100, 0.1),
    (4000, 60, 0.02),
    (4000, 60, 0.05),
]
LAST_RESORT = [(16_000, 60, 0.02), (4000, 200, 0.02)]  # if none of those arrives
NUM_JUDGED = 12  # points of a run's course


def by_fit(case, key):
    with cold_start.timed_steps() as times:
        fit = qn.fit(model_of(case), case.start, case.y, key=key)
    return {
        "times": times,
        "trace": {name: rows.tolist() for name, rows in fit.trace.params.items()},
        "ended": time.time(),
        "params": jax.tree.map(float, fit.params),
        "stderr": jax.tree.map(float, fit.stderr),
        "converged": fit.converged,
        "method": fit.method,
    }


def by_pypomp(case, key, count, steps, deviation):
    import pypomp

    pomp = pypomp_of(case)
    walk = pypomp.RWSigma(dict.fromkeys(case.start, deviation)).geometric_cooling(0.5)
    pomp.mif(count, steps, walk, key=key)
    rows, ended = pomp.traces().tail(steps), time.time()
    # Its steps run in one compiled loop. A second, warm run tells them from the compiling.
    warm = report.seconds(lambda: (pomp.mif(count, steps, walk, key=key), pomp.traces()))
    trace = {name: cold_start.later_half_means(rows[name].to_numpy()) for name in case.start}
    times = np.linspace(ended - warm, ended, steps + 1)[1:].tolist()
    return {"times": times, "trace": trace, "ended": ended}


def child(name, seed, method, *setting):
    """The clock starts after the imports."""
    warnings.simplefilter("ignore")
    if method == "pypomp":
        import pypomp  # noqa: F401
    case, key, began = CASES[name](), jax.random.key(seed), time.time()
    return globals()[f"by_{method}"](case, key, *setting) | {"began": began}


def cold_run(args, *job):
    return report.remembered(
        args.store, job, lambda: report.in_child(__file__, job, python=args.python)
    )


def arrival(case, judge, run):
    """Seconds until the run is at the level and stays there, or infinity."""
    seconds, count = np.inf, len(run["times"])
    for k in np.unique(np.geomspace(1, count, NUM_JUDGED).round().astype(int) - 1)[::-1]:
        if not judge({name: rows[k] for name, rows in run["trace"].items()}) >= case.level:
            break
        seconds = run["times"][k] - run["began"]
    return seconds


def judge_for(name, case):
    """NumPy's filter would take hours for every point, so this is ours, with many particles."""
    model, method = model_of(case), "bootstrap" if name == "measles" else "lookahead"
    options = {"key": jax.random.key(99), "method": method, "num_particles": 8192}
    return jax.jit(lambda p: qn.log_likelihood(model, p, case.y, **options))


def peer_arrivals(args, name, judge, settings):
    case, seeds = CASES[name](), range(1 if args.quick else args.peer_seeds)
    return {
        setting: np.median(
            [arrival(case, judge, cold_run(args, name, i, "pypomp", *setting)) for i in seeds]
        )
        for setting in settings
    }


def summary(name, case, runs, values):
    def typical(field, key):
        return np.median([run[field][key] for run in runs])

    estimates = [f"{k} {typical('params', k):.3g} ± {typical('stderr', k):.2g}" for k in case.start]
    return [
        name,
        ", ".join(sorted({run["method"] for run in runs})),
        f"{sum(run['converged'] for run in runs)} of {len(runs)}",
        f"{min(values):.1f} to {max(values):.1f}",
        max(run["ended"] - run["began"] for run in runs),
        ", ".join(estimates).replace(" ± inf", " (on its boundary)"),
    ]


def main():
    store = report.store("simulators")
    args = report.options(
        __doc__, child="", seeds=5, peer_seeds=3, python=sys.executable, store=store
    )
    if args.child:
        print(json.dumps(child(*json.loads(args.child))))
        return
    fits, races = [], []
    for name in ["measles"] if args.quick else CASES:
        case, seeds = CASES[name](), range(1 if args.quick else args.seeds)
        runs, judge = [cold_run(args, name, seed, "fit") for seed in seeds], judge_for(name, case)
        jobs = [(name, run["params"], seed) for seed, run in enumerate(runs)]
        values = report.remembered(
            args.store, (name, "judged", len(jobs)), lambda j=jobs: report.parallel(judged, j, args)
        )
        fits.append(summary(name, case, runs, values))
        peers = peer_arrivals(args, name, judge, PYPOMP[: 1 if args.quick else None])
        if min(peers.values()) == np.inf and not args.quick:
            peers |= peer_arrivals(args, name, judge, LAST_RESORT)
        own, best = (
            np.median([arrival(case, judge, run) for run in runs]),
            min(peers, key=peers.get),
        )
        print(name, own, peers, flush=True)
        found = [peers[best], ", ".join(map(str, best))] if peers[best] < np.inf else ["never", "–"]
        races.append(
            [
                name,
                str(case.level),
                own,
                *found,
                f"{np.isfinite(list(peers.values())).sum()} of {len(peers)}",
            ]
        )
    header = ["Data", "Method", "Converged", "Log-likelihood", "Most seconds", "Median estimate"]
    report.table("simulator-fits", header, fits, args)
    header = ["Data", "Level", "`fit`", "pypomp", "Its best setting", "Its settings that arrive"]
    report.table("simulator-race", header, races, args)


def judged(name, params, seed):
    case = CASES[name]()
    return numpy_log_likelihood(case, params, case.judges, seed)


if __name__ == "__main__":
    main()
