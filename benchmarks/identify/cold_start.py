"""Seconds from a cold process to within 0.1 of the maximum log-likelihood on gbpusd."""

import contextlib
import json
import time
import unittest.mock
import warnings

import jax
import numpy as np
import optax

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import real_data
from qngp_jax.identify.search import moves

NEAR = 0.1
# Particles, IF2 iterations and Adam's rate.
PYPOMP = [
    *((100, 10, rate) for rate in (0.025, 0.05)),
    *((250, 10, rate) for rate in (0.025, 0.05, 0.1, 0.2)),
    *((1000, 5, rate) for rate in (0.05, 0.1, 0.2)),
]
SETTINGS = {
    "`fit`": [("fit",)],
    "our bootstrap filter, Adam": [("adam", rate) for rate in (0.05, 0.15, 0.4, 1.0)],
    "pypomp, IF2 then Adam": [("pypomp", *setting) for setting in PYPOMP],
}


@contextlib.contextmanager
def timed_steps():
    """Gives a list that gains the time of each of a fit's iterations."""
    times, steps = [], moves.steps

    def timed(*args):
        for step in steps(*args):
            times.append(time.time())
            yield step

    with unittest.mock.patch.object(moves, "steps", timed):
        yield times


def by_fit(case, key, **options):
    """The estimate after each iteration, with the time at which it was known."""
    with timed_steps() as times:
        trace = qn.fit(case.model, case.start, case.y, key=key, stderr=False, **options).trace
    return times, {name: rows.tolist() for name, rows in trace.params.items()}


def by_adam(case, key, rate):
    return by_fit(
        case,
        key,
        optimizer=optax.adam(rate),
        num_particles=1024,
        score="backward",
        max_iterations=150,
    )


def later_half_means(rows):
    return [float(np.mean(rows[k // 2 : k + 1])) for k in range(len(rows))]


def by_pypomp(case, key, count, mifs, rate, steps=150):
    import pypomp

    from benchmarks.cases import peers

    pomp, names = peers.pypomp_volatility(case.start, case.y), list(case.start)
    keys = jax.random.split(key)
    pomp.mif(
        count, mifs, pypomp.RWSigma(dict.fromkeys(names, 0.02)).geometric_cooling(0.5), key=keys[0]
    )
    pomp.theta.params(as_list=True)
    rates, began = pypomp.LearningRate(dict.fromkeys(names, rate)), time.time()
    pomp.train(count, steps, rates, key=keys[1], optimizer=pypomp.Adam())
    rows, ended = pomp.traces().tail(steps), time.time()
    # Its steps run in one compiled loop. A second, warm run tells them from the compiling.
    warm = report.seconds(
        lambda: (pomp.train(count, steps, rates, key=key, optimizer=pypomp.Adam()), pomp.traces())
    )
    times = np.linspace(max(began, ended - warm), ended, steps + 1)[1:]
    return times.tolist(), {name: later_half_means(rows[name].to_numpy()) for name in names}


def time_to_near(case, setting, seed):
    """The time, or infinity, and the shortfall at the end."""
    began = time.time()
    times, trace = report.in_child(__file__, [seed, *setting])
    arrival, shortfalls = np.inf, []
    for k in range(len(times) - 1, -1, -2):
        shortfalls.append(
            real_data.shortfall(case, {name: rows[k] for name, rows in trace.items()})
        )
        if not shortfalls[-1] <= NEAR:
            break
        arrival = times[k] - began
    print(setting, seed, arrival, f"of {times[-1] - began:.1f}", shortfalls[0], flush=True)
    return arrival, times[-1] - began, shortfalls[0]


def main():
    args = report.options(__doc__, child="", seeds=1)
    jax.config.update("jax_enable_x64", True)
    case = real_data.gbpusd()
    if args.child:
        warnings.simplefilter("ignore")
        seed, method, *setting = json.loads(args.child)
        print(json.dumps(globals()[f"by_{method}"](case, jax.random.key(seed), *setting)))
        return
    rows = []
    for name, settings in list(SETTINGS.items())[: 1 if args.quick else None]:
        runs = {
            s: np.median([time_to_near(case, s, seed) for seed in range(args.seeds)], axis=0)
            for s in settings
        }
        best = min(runs, key=lambda setting: (runs[setting][0], runs[setting][2]))
        arrival, total, shortfall = runs[best]
        seconds = report.cell(arrival) if np.isfinite(arrival) else f"not in {total:.0f}"
        rows.append([name, ", ".join(map(str, best[1:])) or "–", seconds, f"{shortfall:.3f}"])
    report.table(
        "cold-start", ["Method", "Best setting", "Seconds", "Shortfall at the end"], rows, args
    )


if __name__ == "__main__":
    main()
