"""Whether each safeguard of the optimiser has a test that fails without it."""

import pathlib
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib

from benchmarks import report

EDITS = tomllib.loads((report.ROOT / "benchmarks" / "cases" / "safeguards.toml").read_text())


def without(safeguard, folder):
    """Copies the project there, less the safeguard."""
    for part in ("qngp_jax", "tests", "benchmarks"):
        shutil.copytree(report.ROOT / part, f"{folder}/{part}")
    shutil.copy(report.ROOT / "pyproject.toml", folder)
    edit = EDITS[safeguard]
    path = pathlib.Path(folder, "qngp_jax", "optimize", f"{edit['module']}.py")
    if (source := path.read_text()).count(edit["text"]) != 1:
        raise ValueError(f"The text of {safeguard!r} has changed. Rewrite it in safeguards.toml.")
    path.write_text(source.replace(edit["text"], edit["without"]))


def outcome(safeguard):
    with tempfile.TemporaryDirectory() as folder:
        without(safeguard, folder)
        test = report.located(EDITS[safeguard]["test"])
        command = [sys.executable, "-m", "pytest", "-n0", "-xq", "-m", "", test]
        status = subprocess.run(command, cwd=folder, capture_output=True).returncode
    return {0: "passes", 1: "fails"}.get(status, "did not run")


def main():
    args = report.options(__doc__, only="")
    chosen = [name for name in EDITS if re.search(args.only, name)][: 1 if args.quick else None]
    found = report.parallel(outcome, [(name,) for name in chosen], args)
    args.quick |= bool(args.only)
    others = [f"{name} ({own})" for name, own in zip(chosen, found, strict=True) if own != "fails"]
    row = [len(chosen), found.count("fails"), ", ".join(others) or "none"]
    report.table("safeguards", ["Safeguards", "Whose test fails without it", "Others"], [row], args)


if __name__ == "__main__":
    main()
