import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lenient_ranks():
    """For other libraries, which broadcast freely."""
    with jax.numpy_rank_promotion("allow"):
        yield
