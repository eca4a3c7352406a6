"""A fit's most likely path, random effects, simulation and residual checks."""

from typing import Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.data import records
from qngp_jax.filters import ragged
from qngp_jax.filters.readers import bands
from qngp_jax.filters.timeline import take
from qngp_jax.identify.after.pooling import data_of, options_of
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.uncertainty import residual_checks
from qngp_jax.inference import effects as random_effects
from qngp_jax.inference._running import without_padding
from qngp_jax.inference.filtering import particle_filter
from qngp_jax.inference.simulation import simulated
from qngp_jax.policy import choose
from qngp_jax.programs import staging


def most_likely_path(fit: Estimate, model: Any) -> Any:
    with fit._precision():
        call = fit._call("most_likely_path", model, None, fit.num_particles)
        data, found = data_of(call), []
        filter = choose.for_fit(data, options_of(call), fit._layout.held).filter
        with staging.on_host(), np.errstate(all="ignore"):
            each = ragged.by_series(filter.groups(data.series, data.params))
            for series, rows in zip(data.series, each, strict=True):
                path = bands.states_by_name(filter, filter.mode(data.params, rows))
                found.append(without_padding(path, len(series.y)))
        return found if data.is_panel else found[0]


def effects(fit: Estimate, level: float, key: Any, model: Any) -> random_effects.Effects:
    with fit._precision():
        call = fit._call("effects", model, key, fit.num_particles)
        return random_effects.of(data_of(call), options_of(call), call["key"], level)


def simulate(fit: Estimate, inputs: Any, num_steps: Any, noise: bool, key: Any, model: Any) -> Any:
    with fit._precision():
        call = fit._call("simulate", model, key, None)
        if inputs is None and (num_steps is None or call["inputs"] is not None):
            if (data := data_of(call)).is_panel:
                raise ValueError(
                    "The fit has several series. Give the `inputs` or `num_steps` of one."
                )
            record = records.first_rows(data.tables[0], num_steps or len(data.series[0].y))
            inputs = records.as_given(data, [record], False)["inputs"]
            inputs = jax.tree.map(
                lambda own: own.rows(np.zeros(1, int)) if own.is_constant else own, inputs
            )
            num_steps = num_steps or len(record[0])
        key = _checks.typed_key(call["key"]) if noise else None
        first = None
        if fit._digest and fit._digest[1]:  # a diffuse state has no law to start from
            path = most_likely_path(fit, model)
            first = take(path[0] if isinstance(path, list) else path, 0)
        return simulated(call["model"], fit.params, key, num_steps, inputs, first)


def check_residuals(fit: Estimate, key: Any, model: Any) -> residual_checks.ResidualChecks:
    if fit._residuals is not None:
        return residual_checks.of(*fit._residuals)
    with fit._precision():
        call = fit._call("check_residuals", model, key, None)
        data, found = data_of(call), particle_filter(**call)
    each = [
        jax.tree.leaves(one.residuals) for one in (found if isinstance(found, list) else [found])
    ]
    if not each[0]:
        raise ValueError("There are no residuals, unless `observation` has a `sample` method.")
    packed = [
        np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in own]).reshape(series.y.shape)
        for own, series in zip(each, data.series, strict=True)
    ]
    return residual_checks.of(*residual_checks.columns(data, packed))
