"""Everything that a reader is invited to run."""

import doctest
import importlib
import inspect
import os
import pathlib
import re
import runpy
import sys

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qngp_jax as qn
from benchmarks.__main__ import available
from benchmarks.cases import real_data
from qngp_jax import plot
from qngp_jax.identify.derived import Derived
from qngp_jax.identify.result import FitResult

ROOT = pathlib.Path(__file__).parents[1]
REFERENCE = ROOT / "docs" / "reference.md"
PAGES = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem == "regimes"))
    for page in sorted(ROOT.glob("docs/*.md"))
    if "```python" in page.read_text() and page != REFERENCE
]
needs_data = pytest.mark.skipif(not real_data.FOLDER.exists(), reason="no data: set QNGP_DATA")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    environment = os.environ | {
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        # Most compile for far longer than they run.
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(path.stem not in ("epidemic", "many_fits")),
    }
    nbclient.NotebookClient(
        notebook, timeout=300, resources={"metadata": {"path": tmp_path}}
    ).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def run_page(page, namespace):
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    return namespace


def numbers_in(text, pattern=r"-?\d+\.\d+"):
    return [float(word) for word in re.findall(pattern, text)]


@pytest.mark.parametrize("page", PAGES)
def test_page(page, float32, capsys):
    """A page's examples run in order without a warning, and print what it shows."""
    names = run_page(page, {})
    if page.stem == "live":
        assert names["error"] < 0.1  # the best constant is off by 0.28
    if shown := re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL):
        assert_allclose(numbers_in(capsys.readouterr().out), numbers_in("".join(shown)), rtol=0.01)


def documented():
    """Every public function and class, and the methods of a fit's results."""
    modules = qn, qn.components, qn.models, plot
    items = [getattr(module, name) for module in modules for name in module.__all__]
    for result in (FitResult, Derived):
        items += [item for name, item in vars(result).items() if not name.startswith("_")]
    return [item for item in items if callable(item)]


@pytest.mark.parametrize("item", documented(), ids=lambda item: item.__qualname__)
def test_a_docstring_gives_each_argument_the_result_and_an_example(item):
    names = set(inspect.signature(item).parameters) - {"self"}
    assert [name for name in names if not re.search(rf"\n +\**{name}: ", item.__doc__)] == []
    assert "Returns:" in item.__doc__ or inspect.isclass(item)
    assert ">>>" in item.__doc__


@pytest.mark.slow
def test_the_docstrings_examples(float32):
    names, runner = run_page(REFERENCE, {}), doctest.DocTestRunner()
    for item in [*documented(), FitResult]:
        runner.run(doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, 0))
        plt.close("all")
    assert runner.failures == 0


@pytest.fixture
def quick(monkeypatch, capsys, lenient_ranks):
    """Runs an experiment in quick mode. Gives its table's rows, each cell as its numbers."""

    def run(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--quick", *flags])
        importlib.import_module(available()[name][0]).main()
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
        rows = [line.strip("| ").split(" | ") for line in lines[2:]]
        return [[numbers_in(cell, r"-?\d[\d.]*(?:e[-+]?\d+)?") for cell in row] for row in rows]

    return run


def test_the_papers_hessian(quick):
    (((error,), (covered,)),) = quick("paper_hessian")
    assert error < 10 and covered >= 85  # the Hessian itself swings by 30


def test_the_papers_linear_model(quick):
    exact, noisy = quick("paper_linear")
    assert exact[1] == noisy[1] == [2, 2]  # runs within 0.1 of the maximum
    assert_allclose([cell[0] for cell in noisy[3:]], [cell[0] for cell in exact[3:]], atol=0.05)


def test_the_papers_nonlinear_benchmark(quick):
    """Whose modes the look-ahead filter must leave to the bootstrap filter."""
    _, a, b, c, d, q, r, trapped, _ = (
        cell and cell[0] for cell in quick("paper_toy", "--skip-em")[0]
    )
    assert_allclose([a, b, c, d], [0.5, 25, 8, 0.05], rtol=0.03)
    assert q < 1e-4 and 0.07 < r < 0.13 and trapped == 0


def test_the_papers_interferometer(quick):
    truth, _, found, *_ = quick("paper_interferometer")
    assert found[0][0] == 2  # runs that converged
    assert_allclose([cell[0] for cell in found[1:]], np.ravel(truth[1:]), atol=0.08)


def test_the_papers_hammerstein_wiener_system(quick):
    ((*_, (error, _), (at_start,), _, _, _),) = quick("paper_hammerstein_wiener")
    assert error < 0.7 * at_start


@needs_data
def test_the_cascaded_tanks(quick):
    ((*_, (estimation,), (validation,)),) = quick("tanks")
    assert estimation < 0.23 and validation <= 0.30


def test_the_readme_and_the_demonstration(capsys, float32):
    """Together, since they share a model and so its compiled code."""
    names = run_page(ROOT / "README.md", {})
    assert_allclose(qn.averaged_params(names["state"]), 3, atol=0.2)
    capsys.readouterr()
    runpy.run_module("qngp_jax", run_name="__main__")
    output = capsys.readouterr().out
    assert "Converged" in output and "half-life" in output and "Warning" not in output
    for name, true in re.findall(r"(\w+) = ([\d.]+)", output):
        estimate, error = numbers_in(re.search(rf"\n{name} .*", output)[0])[:2]
        assert abs(estimate - float(true)) < 3 * error


@pytest.mark.slow
@needs_data
def test_real_data_against_a_grid_filter(lenient_ranks):
    case = real_data.polio()
    fit = qn.fit(
        case.model, case.start, case.y, inputs=case.inputs, key=jax.random.key(0), stderr=False
    )
    assert fit.converged and real_data.shortfall(case, fit.params) < 0.1
