"""Everything that a reader is invited to run."""

import doctest
import importlib
import os
import pathlib
import re
import runpy
import sys

import jax
import nbclient
import nbformat
import optax
import pytest
import real_data

import qngp_jax as qn

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXPERIMENTS = [*sorted(path.stem for path in ROOT.glob("benchmarks/paper_*.py")), "tanks"]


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


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, float32):
    """A page's examples run in order, and none of its fits gives a warning."""
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("name", [n for n in qn.__all__ if ">>>" in getattr(qn, n).__doc__])
def test_docstring(name, float32):
    names = {"jax": jax, "jnp": jax.numpy, "optax": optax, "qn": qn}
    example = doctest.DocTestParser().get_doctest(getattr(qn, name).__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_experiment_in_quick_mode(name, monkeypatch, capsys, lenient_ranks):
    if name == "tanks" and not real_data.FOLDER.exists():
        pytest.skip("the measured data are absent: set QNGP_DATA")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    importlib.import_module(name).main()
    table = capsys.readouterr().out
    assert "| --- |" in table and "nan" not in table
    if name == "paper_toy":  # whose modes the look-ahead filter must leave to the bootstrap filter
        assert "`fit` trapped runs: []" in table
    if name == "tanks":
        assert float(table.split("|")[-2]) <= 0.30


def test_demonstration(capsys, float32):
    runpy.run_module("qngp_jax", run_name="__main__")
    output = capsys.readouterr().out
    assert "Converged" in output and "True values" in output and "Warning" not in output


@pytest.mark.skipif(not real_data.FOLDER.exists(), reason="the data are absent: set QNGP_DATA")
def test_real_data_against_a_grid_filter(lenient_ranks):
    case = real_data.polio()
    fit = qn.fit(
        case.model, case.start, case.y, inputs=case.inputs, key=jax.random.key(0), stderr=False
    )
    assert fit.converged and real_data.shortfall(case, fit.params) < 0.1
