import ast
import pathlib
import re

import jax
import linear
import pytest

import qngp_jax as qn
from qngp_jax import plot

PUBLIC = {
    qn: "Binomial Categorical Diffuse Gamma Matern52 Multinomial MultivariateNormal "
    "NegativeBinomial Normal Poisson Simulator SquaredExponential StateSpaceModel StudentT "
    "averaged_params compare components fit fit_each forecast hessian_posterior interval "
    "kalman_filter log_likelihood minimize models online_filter particle_filter positive "
    "positive_definite profile_likelihood qngp scale_by_gp_hessian scale_by_stochastic_linesearch "
    "scipy_method simplex simulate smooth upgrade_state",
    qn.components: "arima cycle level model regression seasonal trend",
    qn.models: "cascaded_tanks hammerstein_wiener interferometer linear linear_gaussian "
    "markov_switching nonlinear_benchmark sir stochastic_volatility",
    plot: "backtest diagnostics effective_sample_size forecast loss parameters posterior profile "
    "residuals states",
}
# Each may import only from those before it.
LAYERS = [
    "programs",
    "hessian",
    "optimize",
    "distributions",
    "model",
    "data",
    "analysis",
    "filters",
    "policy",
    "inference",
    "identify",
    "components",
    "models",
    "plot",
    "statespace",
]
DOCS = pathlib.Path(__file__).parents[1] / "docs"
PACKAGE = pathlib.Path(qn.__file__).parent


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_names_are_kept_and_documented(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    reference = (DOCS / "reference.md").read_text()
    assert [name for name in module.__all__ if f"`{name}`" not in reference] == []
    pages = "".join(page.read_text() for page in DOCS.glob("api/*.md"))
    assert [name for name in module.__all__ if f"::: {module.__name__}.{name}" not in pages] == []


@pytest.mark.parametrize(
    "layer", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
)
def test_imports_run_one_way(layer):
    imported = {
        node.module.split(".")[1]
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("qngp_jax.")
    }
    packages = {name for name in imported if not name.startswith("_")}
    assert packages <= set(LAYERS[: LAYERS.index(layer) + 1])
    if layer in ("hessian", "optimize"):
        assert packages <= {"hessian", "optimize", "programs"}
    if layer in ("models", "plot"):
        assert packages <= {layer, "data", "distributions", "model"}


def test_identify_knows_no_filter_by_name():
    sources = [path.read_text() for path in (PACKAGE / "identify").rglob("*.py")]
    imported = {name for text in sources for name in re.findall(r"qngp_jax\.filters\.(\w+)", text)}
    shared = {"devices", "frames", "health", "noise", "ragged", "readers", "results", "timeline"}
    assert imported == shared


def test_the_librarys_warnings_fail_a_test_that_does_not_expect_them():
    with pytest.raises(UserWarning, match="collapses"):
        qn.log_likelihood(linear.SCALAR, linear.SCALAR_PARAMS, [0, 50], key=jax.random.key(0))
