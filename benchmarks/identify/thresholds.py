"""What each threshold of `fit` earns, when it is held at the answer that it most often gives.

A threshold earns its place if a test then fails, or if one of the trust study's fits changes.
"""

import collections
import json
import os
import pathlib
import subprocess
import sys
import warnings

import numpy as np

from benchmarks import report
from benchmarks.cases import thresholds
from benchmarks.cases.trust_cases import KINDS
from benchmarks.identify import heuristics

FILTERS = "switching", "extended", "effects", "simulators"
TESTS = ["tests/identify", "tests/components", "tests/test_remedies.py"]
TESTS += ["tests/after/test_records.py", *(f"tests/filters/test_{name}.py" for name in FILTERS)]
MOST_TESTS, MOST_SECONDS = 8, 14  # that are repeated for one threshold
MOST_FITS = 2  # of each kind of model
PATIENCE = 120  # seconds, for one fit


def run_tests(tests, store):
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", "-p", thresholds.__name__, *tests]
    subprocess.run(command, env=os.environ | {"QNGP_THRESHOLDS": store}, check=True)


def counted_tests(store):
    if not (folder := pathlib.Path(store) / "counts").exists():
        run_tests(TESTS, store)
    return sorted(json.loads(path.read_text()) for path in folder.iterdir())


def usual_answers(names, tests):
    """By a vote in which each test counts alike."""
    votes = collections.Counter()
    for *_, counts in tests:
        for name, answer, _ in counts:
            votes[name] += (2 * answer - 1) * share(counts, (name, not answer))
    return [(name, votes[name] > 0) for name in names]


def share(counts, held):
    """Of the comparisons, that holding would change."""
    own = {answer: count for name, answer, count in counts if name == held[0]}
    return own.get(not held[1], 0) / max(1, sum(own.values()))


def failing_tests(chosen, tests, store):
    """Those in which a threshold matters most often are tried first."""
    plans = collections.defaultdict(list)
    for held in (own for own in chosen if not thresholds.record(store, "failures", own).exists()):
        ranked, spent = sorted(tests, key=lambda t: -share(t[2], held) / (2 + t[1]) ** 0.5), 0
        for test, seconds, counts in ranked[:MOST_TESTS]:
            if share(counts, held) and spent < MOST_SECONDS:
                spent += seconds
                plans[test] += [held] * (not thresholds.record(store, "tries", held, test).exists())
    for test, plan in plans.items():
        thresholds.record(store, "plans", test).write_text(json.dumps(plan))
    if wanted := [test for test, plan in plans.items() if plan]:
        run_tests(wanted, store)
    paths = {held: thresholds.record(store, "failures", held) for held in chosen}
    return {held: json.loads(path.read_text()) for held, path in paths.items() if path.exists()}


def outcome(name, seed, held, store):
    def compute():
        with thresholds.holding(held, PATIENCE) as counts:
            try:
                found = heuristics.outcome(name, seed)
            except (Exception, thresholds.Hangs):
                found = heuristics.FAILED
        return found | {"counts": counts}

    path = thresholds.record(store, "fits", name, seed, held)
    return report.remembered(path.parent, [path.stem], compute)


def pairs_of(name, seeds, chosen, store):
    """As in `heuristics`."""
    thresholds.marked()
    usual, found = {seed: outcome(name, seed, None, store) for seed in seeds}, {}
    for held in chosen:
        acts = [seed for seed, run in usual.items() if share(run["counts"], held)]
        repeats = [(usual[seed], outcome(name, seed, held, store)) for seed in acts[:MOST_FITS]]
        found[held[0]] = len(acts), repeats
    return found


def finding(acts, _, heights, verdicts, errors, cost):
    """For a threshold that no test missed, from `heuristics.effects`."""
    if heights != "0 / 0" or verdicts or errors:
        return "A fit changes"
    if abs(np.log(float(cost))) > np.log(1.1):
        return "The cost changes by a tenth"
    return "It acts, to no effect" if acts else "It acts in no fit"


def main():
    args = report.options(__doc__, runs=50, store=report.store("thresholds"))
    warnings.simplefilter("ignore")
    names = thresholds.marked()
    if args.quick:
        return print(*names, sep="\n")
    chosen = usual_answers(names, tests := counted_tests(args.store))
    failures = failing_tests(chosen, tests, args.store)
    others = [held for held in chosen if held not in failures]
    jobs = [(name, range(args.runs), others, args.store) for name in list(KINDS)[::-1]]
    found = report.parallel(pairs_of, jobs, args)
    rows = [[f"`{name}`", usual, *heuristics.effects(name, found)] for name, usual in others]
    counts = collections.Counter(finding(*row[2:]) for row in rows)
    counts = {"A test fails": len(failures)} | dict(sorted(counts.items()))
    report.table("thresholds", list(counts), [counts.values()], args)
    header = "Acts in", "Repeated", "Lower / higher", "Verdicts", "Errors", "Cost"
    report.table("thresholds-without-a-test", ["Threshold", "Held", *header], rows, args)
    rows = [[f"`{name}`", usual, test.split("::")[1]] for (name, usual), test in failures.items()]
    report.table("thresholds-with-a-test", ["Threshold", "Held", "The test that fails"], rows, args)


if __name__ == "__main__":
    main()
