"""How long a user waits, in CPU seconds from a cold process, beside an earlier release and peers.

`--released` is a checkout of that release, and `--rscript` an Rscript that has TMB. Both are
optional. `--only` takes names with commas between. Use a Python that keeps no compiled code.
"""

import json
import os
import resource
import shutil
import subprocess
import tempfile
import time
import warnings

import jax
import numpy as np

import qngp_jax as qn
from benchmarks import report
from benchmarks.cases import published, real_data, simulated, simulator_cases
from benchmarks.paper import paper_toy

TMB = report.ROOT / "benchmarks" / "tmb"
SERIES = [
    *("nile", "earthquakes", "gbpusd", "varve", "polio", "three_currencies"),
    *("theta_logistic", "pendulum", "toy", "influenza"),
]
AFTER = ["a row fewer", "beta held", "smooth", "filter", "forecast"]
CACHED = "second process, JAX's cache on"


def arguments_of(name):
    """The model, the start, the data, and the options of `fit`."""
    if name == "pendulum":
        study = simulated.pendulum()
        return study.model, study.start, np.asarray(study.draw(jax.random.key(0))), {}
    if name == "toy":
        start, y, _ = paper_toy.setting(0)
        return paper_toy.MODEL, start, np.asarray(y), {}
    if name == "influenza":
        case = simulator_cases.influenza()
        return simulator_cases.model_of(case), case.start, case.y, {}
    case = (real_data.CASES.get(name) or getattr(published, name))()
    return case.model, case.start, case.y, {"inputs": case.inputs}


def cpu_seconds(call):
    began = time.process_time()
    jax.block_until_ready(call())
    return time.process_time() - began


def by_fit(name, calls):
    """The seconds of a first fit, and then of each of `calls`."""
    model, start, y, options = arguments_of(name)
    fits, keys = [], list(jax.random.split(jax.random.key(0), 6))

    def fit(y=y, key=keys[0], **more):
        fits.append(qn.fit(model, start, y, key=key, **options, **more))

    each = {
        "first": fit,
        "a row fewer": lambda: fit(y[:-1]),
        "beta held": lambda: fit(fixed=["beta"]),
        "smooth": lambda: fits[0].smooth(),
        "filter": lambda: fits[0].filter(),
        "forecast": lambda: fits[0].forecast(10),
    }
    found = {call: cpu_seconds(each[call]) for call in ["first", *calls] if call != "second"}
    if "second" in calls:
        again = keys[:1] if name in ("toy", "influenza") else keys[1:]
        found["second"] = np.median([cpu_seconds(lambda k=k: fit(key=k)) for k in again])
    return found


def by_statsmodels(name, _):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = real_data.read(name)["volume"]
    return {"first": cpu_seconds(lambda: UnobservedComponents(y, "llevel").fit(disp=False).bse)}


def in_child(folder, function, name, calls=(), cache=None):
    return report.in_child(__file__, [function, name, calls, cache], folder)


def by_tmb(rscript, name):
    """Compiling the template, and a fit with standard errors."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(TMB / "states.cpp", folder)
        np.savetxt(f"{folder}/y.txt", arguments_of(name)[2])
        command = [rscript, TMB / "fit.R", folder, name, f"{folder}/y.txt", "1"]
        path = os.path.dirname(rscript) + os.pathsep + os.environ["PATH"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def after_a_fit(folder):
    """On gbpusd: each call as the first after a fit, and then all in one process."""
    found = {call: in_child(folder, "by_fit", "gbpusd", [call])[call] for call in AFTER}
    found["the fit and all five"] = sum(in_child(folder, "by_fit", "gbpusd", AFTER).values())
    return found


def with_cache(folder):
    with tempfile.TemporaryDirectory() as cache:
        return [in_child(folder, "by_fit", "gbpusd", cache=cache)["first"] for _ in range(2)][1]


def child(function, name, calls, cache):
    warnings.simplefilter("ignore")
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(json.dumps(globals()[function](name, calls)))


def main():
    args = report.options(__doc__, child="", released="", rscript="", only="")
    if args.child:
        return child(*json.loads(args.child))
    names = ["nile"] if args.quick else args.only.split(",") if args.only else SERIES
    args.quick |= bool(args.only)
    version, rows, firsts = "-".join(map(str, jax.__version_info__[:2])), [], {}

    def beside(ours, old):
        return [ours, "–", "–"] if old is None else [ours, old, old / ours]

    for name in (name for name in names if name != "after"):
        ours = in_child(report.ROOT, "by_fit", name, ["second"])
        old = in_child(args.released, "by_fit", name, ["second"]) if args.released else {}
        peer, firsts[name] = "–", old.get("first")
        if name == "nile":
            peer = f"statsmodels {in_child(report.ROOT, 'by_statsmodels', name)['first']:.2g}"
        if args.rscript and name == "gbpusd":
            peer = f"TMB {by_tmb(args.rscript, name):.0f}"
        first, second = (beside(ours[call], old.get(call)) for call in ("first", "second"))
        rows.append([name.replace("_", " "), *first, peer, *second[:2]])
        print(*map(report.cell, rows[-1]), flush=True)
    header = ["Series", "First fit", "Before", "Times as fast", "Peer", "Second fit", "Before"]
    report.table(f"first-fits-{version}", header, rows, args)
    if args.quick and "after" not in names:
        return
    ours, old = after_a_fit(report.ROOT), after_a_fit(args.released) if args.released else {}
    rows = [[call, *beside(seconds, old.get(call))] for call, seconds in ours.items()]
    rows.append([CACHED, *beside(with_cache(report.ROOT), firsts.get("gbpusd"))])
    report.table(f"after-a-fit-{version}", ["Call", "Seconds", *header[2:4]], rows, args)


if __name__ == "__main__":
    main()
