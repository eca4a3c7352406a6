import json
import socket
import subprocess
import sys

import jax
import linear
import mesh_worker
import numpy as np
import pytest

import qngp_jax as qn


@pytest.mark.slow
def test_two_devices_and_two_processes_give_the_one_device_result():
    expected = mesh_worker.results(None)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    for launches in ([["2"]], [["1", "2", rank, port] for rank in "01"]):
        workers = [
            subprocess.Popen(
                [sys.executable, mesh_worker.__file__, *arguments], stdout=subprocess.PIPE
            )
            for arguments in launches
        ]
        try:
            for worker in workers:
                found = json.loads(worker.communicate(timeout=300)[0].splitlines()[-1])
                np.testing.assert_allclose(found, expected, rtol=1e-6)
        finally:
            for worker in workers:
                worker.kill()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators(platform, float32):
    def lowered(function, *args):
        text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
        assert "callback" not in text and "lapack" not in text
        return text

    optimizer, key = qn.qngp(), jax.random.key(0)
    for x in (np.ones(3, "f4"), np.ones(1000, "f4")):
        lowered(
            lambda x, s: optimizer.update(x, s, x, value=x @ x, value_fn=lambda x: x @ x),
            x,
            optimizer.init(x),
        )
    text = lowered(
        jax.grad(lambda p: qn.log_likelihood(linear.SCALAR, p, np.ones(50), key=key)),
        linear.SCALAR_PARAMS,
    )
    assert "cumsum" in text  # not the running sum that suits a CPU
