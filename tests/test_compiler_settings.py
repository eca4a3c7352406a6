"""The other tests ask XLA to compile quickly, which gives other code than users get."""

import os
import pathlib
import subprocess
import sys

import jax
import pytest


def test_the_core_tests_pass_as_users_compile_them():
    command = [sys.executable, "-m", "pytest", "-n0", "-m", "core", "-p", "no:cacheprovider"]
    files = [__file__, pathlib.Path(__file__).with_name("filters")]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    environment["QNGP_PLAIN_COMPILER"] = "1"
    assert subprocess.run([*command, *files], env=environment, timeout=500).returncode == 0


@pytest.mark.core
@pytest.mark.skipif("QNGP_PLAIN_COMPILER" not in os.environ, reason="for that process alone")
def test_nothing_has_changed_the_compiler():
    assert "XLA_FLAGS" not in os.environ
    assert not jax.config.read("jax_disable_most_optimizations")
