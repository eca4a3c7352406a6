"""A fit's result for a longer record."""

import dataclasses
from typing import Any

from qngp_jax.data import groups, labels, records, tables
from qngp_jax.identify import fitting, kept_data
from qngp_jax.identify.after.pooling import data_of
from qngp_jax.identify.estimate import STALE, Estimate
from qngp_jax.inference.likelihood import log_likelihood
from qngp_jax.model.pinned import pinned


def _following(past: dict[Any, Any], new: dict[Any, Any]) -> dict[Any, Any]:
    for label, (first, _) in new.items():
        if label in past and first <= past[label][1]:
            raise ValueError(
                f"`y` has the time {first} for the series {label!r}, whose data already run to "
                f"{past[label][1]}. Give only the rows that have come since."
            )
    return new


def extended(
    fit: Estimate, y: Any, inputs: Any, by: Any, refit: bool, key: Any, model: Any
) -> Estimate:
    with fit._precision():
        call = fit._call("extend", model, key, None)
        call["model"] = call["model"] if model is None else pinned(model)
        options, data = fit._options or {}, data_of(call)
        if by is None:
            by = options.get("by", call["by"] if tables.is_single(call["by"]) else None)
        with labels.near(data.dates[0]):
            spans = options.get("spans") or groups.spans(call["by"], call["y"], call["inputs"])
            spans = spans | _following(spans, groups.spans(by, y, inputs) if spans else {})
            call |= records.as_given(data, records.extended(data, y, inputs, by), data.is_panel)
        if refit:
            found = fitting.announced(fitting.again(fit, call))
        else:
            remark = STALE.format(fit.num_observations)
            found = dataclasses.replace(
                fit,
                log_likelihood=float(log_likelihood(**call)),
                _model=call["model"],
                _data=kept_data.sealed(call["y"], call["inputs"], None),
                _residuals=None,
                _remarks=fit._remarks + (remark,) * (not fit._is_stale),
                _is_stale=True,
                **fitting.about_data(data_of(call)),
            )
        kept = (found._options or {}) | {"start": options.get("start"), "by": by, "spans": spans}
        return dataclasses.replace(found, _options=kept, id=fit.id)
