"""What the benchmarks share: options, worker processes, timing, and writing into the docs."""

import argparse
import concurrent.futures
import json
import multiprocessing
import os
import pathlib
import re
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

ROOT = pathlib.Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"


def options(description, **extra):
    """`extra` gives further flags with their defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run that writes no files")
    for name, default in extra.items():
        kind = {"action": "store_true"} if default is False else {"type": type(default)}
        parser.add_argument("--" + name.replace("_", "-"), default=default, **kind)
    return parser.parse_args()


def table(name, header, rows, args):
    """Prints a table, and puts it between `<!-- name -->` and `<!-- /name -->` in the docs."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
    print(f"\n{text}\n", flush=True)
    if args.quick:
        return
    block = re.compile(f"<!-- {name} -->.*<!-- /{name} -->", re.DOTALL)
    for page in [*DOCS.glob("*.md"), *ROOT.glob("benchmarks/*.md")]:
        new, count = block.subn(
            lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", page.read_text()
        )
        if count:
            page.write_text(new)


def cell(value):
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"


def figure(name, drawing, args):
    drawing.canvas.draw()
    if not args.quick:
        drawing.savefig(DOCS / "figures" / f"{name}.png", dpi=100)


def _claim_core(cores, double):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_enable_x64", double)


def parallel(function, jobs, args):
    """`function(*job)` for each job, in one process for each core."""
    if args.quick:
        return [function(*job) for job in jobs]
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    available = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count()))(0)
    for core in available:
        cores.put(core)
    setup = (cores, jax.config.jax_enable_x64)
    with concurrent.futures.ProcessPoolExecutor(
        len(available), context, _claim_core, setup
    ) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def in_child(file, job, checkout=ROOT, python=sys.executable):
    """What `file --child job` prints last, in a new process that has the package of `checkout`."""
    paths = {"PYTHONPATH": f"{checkout}{os.pathsep}{ROOT}", "OPENBLAS_NUM_THREADS": "1"}
    command = [python, "-P", file, "--child", json.dumps(job)]
    done = subprocess.run(command, env=os.environ | paths, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def located(test):
    """The name by which pytest knows a test function, from the project's folder."""
    path = next(p for p in ROOT.glob("tests/**/*.py") if f"def {test}(" in p.read_text())
    return f"{path.relative_to(ROOT)}::{test}"


def store(name):
    """Where a long study keeps its runs, so that it can be resumed."""
    return str(pathlib.Path(tempfile.gettempdir()) / f"qngp-{name}")


def remembered(folder, label, compute):
    if folder is None:
        return compute()
    path = pathlib.Path(folder) / f"{'-'.join(map(str, label))}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def warm_seconds(calls, repeats):
    """The median time of each call. They take turns, so that all meet the same machine noise."""
    rounds = [[seconds(call) for call in calls.values()] for _ in range(repeats + 1)]
    return dict(zip(calls, np.median(rounds[1:], axis=0), strict=True))
