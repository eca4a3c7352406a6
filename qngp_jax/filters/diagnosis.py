"""Why the likelihood is NaN or zero: the function at fault, and what it was given."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from qngp_jax import _kept
from qngp_jax._arrays import finite_rows, select
from qngp_jax._tracing import Traced
from qngp_jax.filters.timeline import Moment, log_observation, moments, take
from qngp_jax.statespace.covariances import asymmetry
from qngp_jax.statespace.data import Series
from qngp_jax.statespace.laws import GENERATOR, BuiltIn, Law
from qngp_jax.statespace.traced import Layout, TracedModel

NUM_PARTICLES = 1000
RANGES = {
    "rate": (0, math.inf, "must not be negative"),
    "total_count": (0, math.inf, "must not be negative"),
    "probs": (0, 1, "must lie between 0 and 1"),
    "concentration": (np.finfo("f4").tiny, math.inf, "must be positive"),
    "df": (np.finfo("f4").tiny, math.inf, "must be positive"),
}
NAMED_OPERATIONS = ("acos", "asin", "div", "exp", "expm1", "log", "log1p", "pow", "rsqrt", "sqrt")
CONSTRAIN = "Keep it in range, with `constraints` for a parameter or jnp.clip for the state."


class _Origin(NamedTuple):
    """Of a value in a traced function."""

    arguments: frozenset[int] = frozenset()  # the leaves that it depends on
    operation: str | None = None  # that first gave NaN or infinity on the way to it


def _shown(value: Any) -> str:
    text = np.array2string(np.asarray(value), threshold=9, formatter={"float": "{:.4g}".format})
    return text.replace("\n", "")


def _is_finite(value: Any) -> bool:
    return not jnp.issubdtype(value.dtype, jnp.inexact) or bool(np.isfinite(value).all())


def _origins(traced: Traced, arguments: tuple[Any, ...]) -> Any:
    """For each result. One that is not finite is traced to where that began."""
    jaxpr, given = traced.program.jaxpr, traced.flat(arguments)
    made = [var for equation in jaxpr.eqns for var in equation.outvars if str(var) != "_"]
    everything = jaxpr.replace(outvars=made, debug_info=jaxpr.debug_info.with_unknown_names())
    found = jaxpr_as_fun(traced.program.replace(jaxpr=everything))(*given)
    values = dict(zip([*jaxpr.invars, *made], [*given, *found], strict=True))
    origins = {var: _Origin(frozenset([i])) for i, var in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        used = [var for var in equation.invars if not isinstance(var, Literal) and var in values]
        sound = _Origin(frozenset().union(*(origins[var].arguments for var in used)))
        spoilt = next((origins[var] for var in used if not _is_finite(values[var])), None)
        if spoilt is None and equation.primitive.name in NAMED_OPERATIONS:
            operands = (
                v.val if isinstance(v, Literal) else values.get(v, "…") for v in equation.invars
            )
            call = f"{equation.primitive.name}({', '.join(map(_shown, operands))})"
            spoilt = sound._replace(operation=call)
        for var in equation.outvars:
            origins[var] = (
                sound if var not in values or _is_finite(values[var]) else spoilt or sound
            )
    results = [
        _Origin() if isinstance(v, Literal) else origins.get(v, _Origin()) for v in jaxpr.outvars
    ]
    return jax.tree.unflatten(jax.tree.structure(traced.results), results)


def _sources(origin: _Origin, arguments: tuple[Any, ...]) -> str:
    """As in " from sqrt(-1), with parameter 'q' = -1"."""
    named = []
    for i, ((place, *path), leaf) in enumerate(jax.tree.leaves_with_path(arguments)):
        name = jax.tree_util.keystr(tuple(path), simple=True, separator=".")
        kind = {0: "parameter", 1: "the state", 3: "input"}.get(place.idx)
        if i in origin.arguments and kind:
            named.append(
                f"{kind} {name!r} = {_shown(leaf)}" if name else f"{kind} = {_shown(leaf)}"
            )
    operation = f" from {origin.operation}" if origin.operation else ""
    return operation + (f", with {' and '.join(named[:6])}" if named else "")


def _violation(name: str, value: np.ndarray) -> str | None:
    if not np.isfinite(value).all() and not (name == "df" and (value > 0).all()):
        return "must be finite"
    if name == "covariance":
        if asymmetry(jnp.asarray(value)) > 0:
            return "must be symmetric, as qn.positive_definite would keep it"
        if np.linalg.eigvalsh(value)[0] < -1e-5 * np.abs(value).max():
            return "must be positive semi-definite, as qn.positive_definite would keep it"
    low, high, rule = RANGES.get(name, (-math.inf, math.inf, ""))
    return rule if (value < low).any() or (value > high).any() else None


def _bad_argument(law: Law, arguments: tuple[Any, ...]) -> str | None:
    if not isinstance(law, BuiltIn):
        return None
    arrays = law.arrays(*arguments)
    for name in sorted(arrays):  # a covariance comes before its factor
        if rule := _violation(name, np.asarray(arrays[name])):
            sources = _sources(_origins(law.arrays, arguments)[name], arguments)
            return (
                f"gives qn.{law.kind.__name__} a `{name}` of {_shown(arrays[name])}{sources}. It "
                f"{rule}.{'' if name == 'covariance' else ' ' + CONSTRAIN}"
            )
    return None


def _bad_draw(law: Law, arguments: tuple[Any, ...], key: jax.Array) -> str | None:
    if isinstance(law, BuiltIn):
        return _bad_argument(law, arguments)
    if law.draw is None or _is_finite(draw := law.draw(*arguments, key)):
        return None
    sources = _sources(_origins(law.draw, (*arguments, key)), arguments)
    return f"draws {_shown(draw)}{sources}. {CONSTRAIN}"


def _bad_density(law: Law, arguments: tuple[Any, ...], y: jax.Array, density: float) -> str:
    if isinstance(law, BuiltIn):
        origins = _origins(law.arrays, arguments).values()
        origin = _Origin(frozenset().union(*(origin.arguments for origin in origins)))
        arrays = ", ".join(f"{k}={_shown(v)}" for k, v in law.arrays(*arguments).items())
        under = f" under qn.{law.kind.__name__}({arrays})"
    else:
        assert law.density is not None
        origin, under = _origins(law.density, (*arguments, y)), ""
    remedy = CONSTRAIN
    if density == -np.inf:
        remedy = (
            "Check it against the support of `observation`, which must have some noise, or mark "
            "it missing with NaN."
        )
    sources = _sources(origin, arguments)
    return f"gives {_shown(y)} a log density of {density}{under}{sources}. {remedy}"


class _Failure(NamedTuple):
    """One particle of a plain filter, at the first step where all were lost."""

    t: jax.Array
    parent: jax.Array
    key: jax.Array  # with which the state was drawn
    state: jax.Array
    density: jax.Array


@_kept.jit(2)
def _replay(model: TracedModel, layout: Layout, params: Any, series: Series) -> _Failure:
    def keys_at(t: Any) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(0, impl=GENERATOR), t)
        return jax.random.split(key, NUM_PARTICLES + 1)

    def step(carry: tuple[jax.Array, jax.Array, _Failure], now: Moment) -> Any:
        parents, x, found = carry
        densities = jax.vmap(lambda x: log_observation(model, layout, params, x, now))(x)
        is_alive = jnp.isfinite(densities) & finite_rows(x)
        here = _Failure(
            now.t, parents[0], jax.random.key_data(keys_at(now.t)[1]), x[0], densities[0]
        )
        found = select((found.t < 0) & ~is_alive.any(), here, found)
        keys, weights = keys_at(now.t + 1), jax.nn.softmax(jnp.where(is_alive, densities, -jnp.inf))
        parents = jax.random.choice(keys[0], x, (NUM_PARTICLES,), p=weights)
        moved = jax.vmap(lambda x, key: model.transition(params, x, now.t, now.u).sample(key))
        return (parents, moved(parents, keys[1:]).astype(x.dtype), found), None

    x = jax.vmap(model.initial(params).sample)(keys_at(0)[1:]).astype(layout.state_dtype)
    none = _Failure(jnp.int32(-1), x[0], jnp.zeros(2, jnp.uint32), x[0], jnp.zeros(()))
    return jax.lax.scan(step, (x, x, none), moments(series, len(series.y)))[0][2]


def explain(model: TracedModel, layout: Layout, params: Any, series: Series, t: int) -> str | None:
    """For a filter that failed at step `t`. None if a plain one does not fail alike."""
    found, rows = _replay(model, layout, params, series), moments(series, len(series.y))
    if not 0 <= found.t <= t:
        return None
    now, key = take(rows, found.t), jax.random.wrap_key_data(found.key, impl=GENERATOR)
    if found.t == 0:
        where, cause = "`initial`", _bad_draw(model.initial, (params,), key)
    else:
        before = take(rows, found.t - 1)
        where = f"At index {before.t}, `transition`"
        cause = _bad_draw(model.transition, (params, found.parent, before.t, before.u), key)
    if cause is None:
        where, arguments = f"At index {now.t}, `observation`", (params, found.state, now.t, now.u)
        cause = _bad_argument(model.observation, arguments)
        if cause is None and (found.t == t or np.isnan(found.density)):
            cause = _bad_density(model.observation, arguments, now.y, float(found.density))
    return cause and f"{where} {cause}"


@_kept.jit(1)
def _first_step(model: TracedModel, params: Any, u: Any) -> tuple[Any, list[jax.Array]]:
    first = model.initial(params)
    x = first.loc if hasattr(first, "loc") else first.sample(jax.random.key(0))
    arguments = params, x.astype(model.state_dtype), jnp.int32(0), u
    laws = first, model.transition(*arguments), model.observation(*arguments)
    covariances = [getattr(law, "covariance", None) for law in laws]
    return arguments, [jnp.zeros(()) if c is None else asymmetry(c) for c in covariances]


def refuse_asymmetry(model: TracedModel, params: Any, series: Series) -> None:
    """At the first step, for a caller whose filters will let it pass."""
    if not any(
        isinstance(law, BuiltIn) and "covariance" in law.arrays.results for law in model.laws
    ):
        return
    arguments, excesses = _first_step(model, params, take(series.inputs, 0))
    for name, excess in zip(("initial", "transition", "observation"), excesses, strict=True):
        if excess > 0:
            own = arguments[:1] if name == "initial" else arguments
            raise ValueError(f"`{name}` {_bad_argument(getattr(model, name), own)}")
