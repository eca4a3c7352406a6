"""A model compiles once, whatever else changes, and the padding that allows it changes nothing."""

import io
import os
import pathlib
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiles import compilations

import qngp_jax as qn
from qngp_jax.programs import loops

KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
PARAMS = {"a": 0.7, "q": 0.5, "r": 1.5}
Y = np.random.default_rng(0).poisson(2 * np.exp(np.sin(np.arange(44) / 3))).astype(float)
Y[5] = np.nan


def model_for(method, width=1.0, offset=0.0):
    def observation(p, x, t, u):
        if method == "kalman":
            return qn.Normal(x + offset, p["r"])
        return qn.Poisson(p["r"] * jnp.exp(width * x + offset))

    def stay(p, x, t, u):
        return qn.Categorical(jnp.array([[p["a"], 1 - p["a"]], [p["q"], 1 - p["q"]]])[x])

    constraints = {"a": qn.interval(0, 1), "q": qn.interval(0, 1 if method == "finite" else 9)}
    laws = (
        (lambda p: qn.Categorical([0.5, 0.5]), stay)
        if method == "finite"
        else (lambda p: qn.Normal(0.0, width), lambda p, x, t, u: qn.Normal(p["a"] * x, p["q"]))
    )
    return qn.StateSpaceModel(*laws, observation, constraints | {"r": qn.positive})


def everything(model, y, method, level=0.95, horizon=3, key=KEY):
    options = {"key": key, "method": method, "num_particles": 100}
    return (
        jax.value_and_grad(qn.log_likelihood, 1)(model, PARAMS, y, **options),
        qn.particle_filter(model, PARAMS, y, level=level, **options),
        qn.smooth(model, PARAMS, y, level=level, **options),
        qn.forecast(model, PARAMS, y, level=level, num_steps=horizon, **options),
    )


@pytest.mark.parametrize("method", ["kalman", "finite", "lookahead", "bootstrap"])
def test_variations_compile_nothing_and_padding_changes_nothing(method):
    padded = everything(model_for(method), Y[:35], method)
    with compilations() as events:
        everything(model_for(method), Y[::-1], method, level=0.8, horizon=40, key=OTHER_KEY)
        everything(model_for(method, width=1.1, offset=0.25), Y[:41], method)
        ragged = [Y[:7], Y, Y[3:36]]
        qn.particle_filter(
            model_for(method), PARAMS, ragged, key=KEY, method=method, num_particles=100
        )
    assert events == []
    # Under `jit` there is no padding, and all is one program.
    exact = jax.jit(lambda y: everything(model_for(method), y, method))(Y[:35])
    assert loops.capacity(35) > 40
    chex.assert_trees_all_close(padded, exact, rtol=1e-6, atol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["kalman", "lookahead"])
def test_another_fit_of_the_same_model_compiles_nothing(method):
    def fit(y=Y, model=None, **options):
        options |= {"key": KEY, "method": method, "max_iterations": 4, "stderr": False}
        return qn.fit(model or model_for(method), PARAMS, y, **options)

    fit()
    with compilations() as events:
        fit(Y[:-1])
        fit(fixed=["r"])
        fit([Y[:20], Y, Y[5:]])
        fit(model=model_for(method, offset=0.5))
    assert [name for name in events if "_qngp_step" not in name and "init" not in name] == []


def test_many_short_series_give_what_each_gives_alone():
    model, lengths = model_for("kalman"), np.random.default_rng(0).integers(1, 30, 13)
    series = [Y[10 : 10 + length] for length in lengths]

    def value(y):
        return qn.log_likelihood(model, PARAMS, y, method="kalman")

    np.testing.assert_allclose(value(series), sum(map(value, series)))
    with compilations() as events:
        value(series[2:])
    assert events == []


def test_a_simulation_is_the_start_of_a_longer_one():
    model = model_for("lookahead")
    longer = qn.simulate(model, PARAMS, key=KEY, num_steps=44)[1]
    with compilations() as events:
        shorter = qn.simulate(model, PARAMS, key=KEY, num_steps=37)[1]
    assert events == [] and np.array_equal(shorter, np.asarray(longer)[:37])


def test_padding_is_bounded():
    lengths = np.arange(loops.FEWEST_ROWS, 5000)
    sizes = np.array([loops.capacity(length) for length in lengths])
    assert (sizes >= lengths).all() and (sizes <= 1.5 * lengths).all() and len(set(sizes)) <= 16


def test_compiling_shows_on_the_progress_line(monkeypatch):
    monkeypatch.setattr(sys, "stderr", line := io.StringIO())
    model = qn.StateSpaceModel(
        lambda p: qn.Normal(0.0, 1.0),
        lambda p, x, t, u: qn.Normal(x * (t % 17 > 0), 1.0),
        lambda p, x, t, u: qn.Normal(x + p, 1.0),
    )
    qn.fit(model, 0.0, Y, key=KEY, progress=True)
    first = line.getvalue()
    qn.fit(model, 0.0, Y, key=KEY, progress=True)
    assert "compiling" in first and "compiling" not in line.getvalue()[len(first) :]


SECOND_PROCESS = """
import sys, jax, jax.numpy as jnp, numpy as np, qngp_jax as qn
{lines}
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
model = qn.models.stochastic_volatility()
params = dict(phi=0.9, sigma=0.3, beta=1.0)
y = np.random.default_rng(0).normal(size=40)
jax.grad(qn.log_likelihood, 1)(model, params, y, key=jax.random.key(0), method="lookahead")
qn.fit(qn.models.markov_switching(), dict(P=np.eye(2) * 0.8 + 0.1, mean=[-1.0, 1.0], scale=1.0), y,
       key=jax.random.key(0), fixed="P")
print(events.count("cache_hits"), events.count("cache_misses"), "narwhals" in sys.modules)
"""


@pytest.mark.slow
def test_the_readmes_lines_spare_a_second_process_all_compiling(tmp_path):
    readme = (pathlib.Path(__file__).parents[2] / "README.md").read_text()
    (lines,) = re.findall(r"```py\n(jax\.config.*?)```", readme, re.DOTALL)

    def run(hash_seed):
        command = [sys.executable, "-c", SECOND_PROCESS.format(lines=lines)]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        hits, misses, has_narwhals = done.stdout.split()
        assert has_narwhals == b"False"  # which is slow to import
        return int(hits), int(misses)

    (_, written), (hits, misses) = run("1"), run("2")
    assert hits >= written > 5 and misses == 0
