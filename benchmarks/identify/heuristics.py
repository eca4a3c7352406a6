"""What each heuristic of `fit` earns: the fits of the trust study again, with it switched off."""

import os
import re
import subprocess
import sys
import warnings

import jax
import numpy as np

from benchmarks import report
from benchmarks.cases import switches
from benchmarks.cases.trust_cases import KINDS
from benchmarks.identify import trust

MOST_REPEATS = 4  # of each kind of model, among the fits in which a heuristic acts
PATIENCE = 150  # seconds, for a test that otherwise takes under a minute
FAILED = {"height": -1e300, "verdict": "error", "errors": [], "cost": 1}


def outcome(name, seed):
    """The exact log-likelihood at the estimate, the verdict, the errors and the cost."""
    kind, *_, unpacked = trust.kind_and_model(name)
    ys, us, start = trust.problem(name, seed)
    try:
        fit = trust.fitted(name, seed, ys, us, start)
    except ValueError:
        return FAILED
    params, errors = (jax.tree.map(float, unpacked(tree)) for tree in (fit.params, fit.stderr))
    with np.errstate(all="ignore"):
        height = sum(kind.exact(params, y, u) for y, u in zip(ys, us, strict=True))
    return {
        "height": float(height),
        "verdict": str((fit.converged, np.isfinite(list(errors.values())).tolist())),
        "errors": list(errors.values()),
        "cost": fit.num_evaluations * (1 if fit._is_exact else fit.num_particles + 64),
    }


def watched(name, seed):
    with switches.watching() as acted:
        return outcome(name, seed) | {"acted": sorted(acted)}


def without(heuristic, name, seed):
    with switches.replaced(heuristic, switches.OFF[heuristic]):
        return outcome(name, seed)


def pairs_of(name, seeds, chosen, store):
    """For each heuristic, how many fits it acts in, and the first few with it and without."""
    usual = {i: report.remembered(store, (name, i), lambda i=i: watched(name, i)) for i in seeds}
    found = {}
    for heuristic in chosen:
        acts = [seed for seed, run in usual.items() if heuristic in run["acted"]]
        repeats = [(heuristic, name, seed) for seed in acts[:MOST_REPEATS]]
        others = [report.remembered(store, job, lambda job=job: without(*job)) for job in repeats]
        found[heuristic] = len(acts), list(zip(map(usual.get, acts), others, strict=False))
    return found


def failing_test(heuristic, store):
    """The test that the heuristic's docstring names, if it does fail without it."""
    names = re.findall(r"`(test_\w+)`", switches.original(heuristic).__doc__ or "")
    command = [sys.executable, "-m", "pytest", "-n0", "-xq", "-m", "", "-p", switches.__name__]

    def status():
        given = {"env": os.environ | {"QNGP_WITHOUT": heuristic}, "capture_output": True}
        try:
            test = report.located(names[0])
            return subprocess.run([*command, test], timeout=PATIENCE, **given).returncode
        except subprocess.TimeoutExpired:
            return "hangs"

    if not names:
        return "none named"
    found = report.remembered(store, (heuristic, names[0]), status)
    return {0: "passes", 1: "fails"}.get(found, found if found == "hangs" else "did not run")


def effects(heuristic, found):
    """The table's columns from "Acts in" to "Cost"."""
    pairs = [pair for kind in found for pair in kind[heuristic][1]]
    gains = np.array([usual["height"] - other["height"] for usual, other in pairs])
    alike = [(usual, other) for usual, other in pairs if usual["verdict"] == other["verdict"]]
    shifts = [np.nan_to_num(np.divide(b["errors"], a["errors"]) - 1) for a, b in alike]
    costs = np.log([other["cost"] / usual["cost"] for usual, other in pairs] or [1])
    return [
        sum(kind[heuristic][0] for kind in found),
        len(pairs),
        f"{np.sum(gains > trust.SHORT)} / {np.sum(gains < -trust.SHORT)}",
        len(pairs) - len(alike),
        sum(np.abs(shift).max(initial=0) > 0.2 for shift in shifts),
        f"{np.exp(costs.mean()):.2f}",
    ]


def main():
    args = report.options(__doc__, runs=50, only="", store=report.store("heuristics"))
    warnings.simplefilter("ignore")
    chosen = [name for name in switches.OFF if re.search(args.only, name)]
    names, seeds, store = list(KINDS)[::-1], range(args.runs), args.store
    if args.quick:
        names, seeds, store = names[-1:], range(1), None
    found = report.parallel(pairs_of, [(name, seeds, chosen, store) for name in names], args)
    tests = ["–"] * len(chosen)
    if not args.quick:
        tests = report.parallel(failing_test, [(name, store) for name in chosen], args)
    rows = [
        [f"`{re.sub(r'^([a-z_]+[.])+', '', name)}`", *effects(name, found), test]
        for name, test in zip(chosen, tests, strict=True)
    ]
    header = "Heuristic", "Acts in", "Repeated", "Lower / higher", "Verdicts", "Errors", "Cost"
    report.table("heuristics", [*header, "Its test"], rows, args)


if __name__ == "__main__":
    main()
