import gc
import os
import re

import jax
import matplotlib.pyplot
import pytest

IS_PLAIN = "QNGP_PLAIN_COMPILER" in os.environ

# Compiling is most of the tests' time, and this halves it. Later XLAs may lack the options.
if jax.__version_info__ < (0, 11) and not IS_PLAIN:
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    )

# The workers inherit this. Their BLAS threads would otherwise spin while they wait for a core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# Lowering is quicker without a Python traceback for each operation. Subprocesses inherit this too.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

gc.set_threshold(100_000)  # tracing makes many small objects

matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

RUN_LONG = re.compile(
    r"test_(fit|likelihood|detours|score_assumptions)\.py"
    r"|hidden_discrete|of_counts|paper_(toy|linear)"
)


ON_NEWEST = re.compile(
    r"tests/programs/|test_(exact|lookahead|states|stored_results|optax|guards)\.py"
)


def pytest_itemcollected(item):
    if ON_NEWEST.search(item.nodeid):
        item.add_marker(pytest.mark.newest)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """The core tests run once: in their own process, if the test that starts it is chosen."""
    if any(item.name == "test_the_core_tests_pass_as_users_compile_them" for item in items):
        items[:] = [item for item in items if not item.get_closest_marker("core")]


@pytest.fixture(autouse=True)
def quick_compiles(request):
    """Most tests compile long and run briefly."""
    is_brief = not (IS_PLAIN or RUN_LONG.search(request.node.nodeid))
    jax.config.update("jax_disable_most_optimizations", is_brief)


@pytest.fixture(autouse=True)
def cleared_up():
    yield
    matplotlib.pyplot.close("all")
    gc.collect()
    gc.freeze()  # or every later collection would go through all that JAX has cached


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lenient_ranks():
    """For other libraries, which broadcast freely."""
    with jax.numpy_rank_promotion("allow"):
        yield
