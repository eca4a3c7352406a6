"""States and forecasts of a fit, for its estimate or pooled over draws of the parameters."""

from collections.abc import Callable
from typing import Any

from qngp_jax.data.prepare import Prepared, prepare
from qngp_jax.identify.estimate import Estimate
from qngp_jax.inference import forecasting, smoothing
from qngp_jax.policy import choose

Draws = Callable[[Any], Any] | None  # from a key to parameters with a leading axis


def options_of(call: dict[str, Any]) -> choose.Options:
    names = "method", "num_particles", "resample_below", "resampling"
    return choose.Options(**{name: call[name] for name in names if name in call})


def data_of(call: dict[str, Any]) -> Prepared:
    return prepare(call["model"], call["params"], call["y"], call["inputs"], by=call["by"])


def smoothed(
    fit: Estimate, draws: Draws, level: float, num_paths: int, key: Any, count: Any, model: Any
) -> Any:
    with fit._precision():
        call = fit._call("smooth", model, key, fit.num_particles if draws and not count else count)
        given = call["key"], level, num_paths, draws and draws(call["key"])
        return smoothing.smoothed(data_of(call), options_of(call), *given)


def forecast(
    fit: Estimate,
    draws: Draws,
    num_steps: int | None,
    future_inputs: Any,
    level: float,
    key: Any,
    count: Any,
    model: Any,
    is_rough: bool = True,
) -> Any:
    with fit._precision():
        call = fit._call(
            "forecast", model, key, fit.num_particles if draws and not count else count
        )
        return forecasting.predict(
            **{name: call[name] for name in ("model", "params", "y", "inputs", "by", "key")},
            future_inputs=future_inputs,
            num_steps=num_steps,
            level=level,
            options=options_of(call),
            draws=draws and draws(call["key"]),
            is_rough=is_rough,
        )
