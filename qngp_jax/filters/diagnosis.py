"""Why the likelihood is NaN or zero: the function at fault, and what it was given."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax._arrays import all_finite, select
from qngp_jax.data.prepare import Series
from qngp_jax.distributions.covariances import asymmetry
from qngp_jax.distributions.families import SUM_TOLERANCE, Multinomial, log_density
from qngp_jax.filters import noise
from qngp_jax.filters.base import Basis
from qngp_jax.filters.bootstrap import forward
from qngp_jax.filters.bootstrap.sampler import Sampler
from qngp_jax.filters.noise import Use
from qngp_jax.filters.origins import Origin, is_sound, origins_of, shown, sources_of
from qngp_jax.filters.timeline import Moment, moments, take
from qngp_jax.model.joint import Joint
from qngp_jax.model.laws import BuiltIn, Custom, Law
from qngp_jax.model.packing import is_real
from qngp_jax.model.simulated import Simulated
from qngp_jax.model.simulation import Simulation
from qngp_jax.model.sites import Site
from qngp_jax.model.traced import TracedModel
from qngp_jax.programs import staging
from qngp_jax.programs.tracing import Traced

NUM_PARTICLES = 1000
SEED = np.zeros(2, np.uint32)
RANGES = {
    "rate": (0, math.inf, "must not be negative"),
    "total_count": (0, math.inf, "must not be negative"),
    "probs": (0, 1, "must lie between 0 and 1"),
    "mean": (0, math.inf, "must not be negative"),
    "concentration": (np.finfo("f4").tiny, math.inf, "must be positive"),
    "df": (np.finfo("f4").tiny, math.inf, "must be positive"),
}
CONSTRAIN = "Keep it in range, with `constraints` for a parameter or jnp.clip for the state."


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


def _bad_array(kind: type, arrays: Traced, arguments: tuple[Any, ...], *inner: Any) -> str | None:
    values = arrays(*arguments, *inner)
    for name in sorted(values):  # a covariance comes before its factor
        value = np.asarray(values[name])
        rule = None if name.startswith("_") else _violation(name, value)
        if (kind, name) == (Multinomial, "probs") and np.any(
            abs(value.sum(-1) - 1) > SUM_TOLERANCE
        ):
            return (
                f"gives qn.Multinomial `probs` of {shown(value)}. They must sum to one: include "
                "the chance of staying."
            )
        if rule:
            sources = sources_of(origins_of(arrays, (*arguments, *inner))[name], arguments, *inner)
            return (
                f"gives qn.{kind.__name__} a `{name}` of {shown(value)}{sources}. It "
                f"{rule}.{'' if name == 'covariance' else ' ' + CONSTRAIN}"
            )
    return None


def _bad_argument(law: Law, arguments: tuple[Any, ...]) -> str | None:
    """Here and below, `arguments` are unpacked."""
    if isinstance(law, Joint):
        return next(filter(None, (_bad_argument(part, arguments) for part in law.laws)), None)
    return _bad_array(law.kind, law.arrays, arguments) if isinstance(law, BuiltIn) else None


def _bad_substep(law: Simulated, arguments: tuple[Any, ...], key: jax.Array) -> str | None:
    """Goes to the first substep that fails, and looks at each of its draws and at its result."""
    simulation = Simulation(law, *law.start(*arguments))

    def advance(now: Any) -> Any:
        following, is_valid, *_ = simulation.substep(now[0], key, now[1])
        is_valid &= all_finite(following)
        return select(is_valid, following, now[0]), now[1] + is_valid, is_valid

    state, index = simulation.first, 0
    if law.num_steps > 1:
        state, index, _ = jax.lax.while_loop(
            lambda now: now[2] & (now[1] < law.num_steps - 1), advance, (state, 0, True)
        )
    records = jax.jit(simulation.substep)(state, key, index)[2]

    def seen(wanted: int | None, *given: Any) -> Any:
        found = {}

        def draw(place: int, site: Site, operands: list[Any]) -> jax.Array:
            found[place] = site.operands.unflatten(operands)
            return site.value(operands, key, records[place])

        following = law.step(law.start(*given[:-1])[0], given[-1], index, draw)
        return following if wanted is None else found[wanted]

    for place, site in enumerate(law.step.sites):
        if isinstance(site.kind, type):
            arrays = Traced(functools.partial(seen, place), (*arguments, state), None)
            if cause := _bad_array(site.kind, arrays, arguments, state):
                return cause
    step = Traced(functools.partial(seen, None), (*arguments, state), None)
    return _bad_result(step, arguments, state)


def _bad_result(program: Traced, arguments: tuple[Any, ...], last: Any) -> str | None:
    """`last` is a key, or a simulator's state."""
    found = jax.tree.leaves_with_path(program(*arguments, last))
    for i, (path, leaf) in enumerate(found):
        if not is_sound(leaf):
            origins = origins_of(program, (*arguments, last))
            origin = jax.tree.leaves(origins, lambda item: isinstance(item, Origin))[i]
            is_key = jnp.issubdtype(getattr(last, "dtype", float), jax.dtypes.prng_key)
            sources = sources_of(origin, arguments, None if is_key else last)
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            return f"draws {name and f'{name!r} = '}{shown(leaf)}{sources}. {CONSTRAIN}"
    return None


def _bad_draw(law: Law, arguments: tuple[Any, ...], key: jax.Array) -> str | None:
    arguments = law.unpacked(arguments)
    if isinstance(law, Simulated):
        return _bad_substep(law, arguments, key)
    if isinstance(law, Custom) and law.draw is not None:
        return _bad_result(law.draw, arguments, key)
    return _bad_argument(law, arguments)


def _bad_density(law: Law, arguments: tuple[Any, ...], y: jax.Array, density: float) -> str:
    if isinstance(law, Joint):
        parts = list(zip(law.laws, jax.tree.leaves(law.packing.split(y)), strict=True))
        terms = np.array([log_density(part(*arguments), value) for part, value in parts])
        law, y = parts[int(np.argmin(np.isfinite(terms)))]
    if isinstance(law, BuiltIn):
        origins = origins_of(law.arrays, arguments).values()
        origin = Origin(frozenset().union(*(origin.arguments for origin in origins)))
        given = law.arrays(*arguments).items()
        arrays = ", ".join(f"{k}={shown(v)}" for k, v in given if not k.startswith("_"))
        under = f" under qn.{law.kind.__name__}({arrays})"
    else:
        assert isinstance(law, Custom) and law.density is not None
        origin, under = origins_of(law.density, (*arguments, y)), ""
    remedy = CONSTRAIN
    if density == -np.inf:
        remedy = (
            "Check it against the support of `observation`, which must have some noise, or mark "
            "it missing with NaN."
        )
        if law.part.shape is not None and not is_real(law.part) and np.any(np.asarray(y) % 1):
            remedy = "Counts must be whole numbers: round it, or mark it missing with NaN."
    sources = sources_of(origin, arguments)
    return f"gives {shown(y)} a log density of {density}{under}{sources}. {remedy}"


@staging.program
def _first_particle(sampler: Sampler, params: Any, rows: Moment) -> Any:
    """For each step of a plain filter: whether all were lost, and one particle and next parent."""

    def keep(record: forward.Record) -> tuple[jax.Array, jax.Array]:
        return record.particles[0], record.particles[record.ancestors[0]]

    cloud = sampler.start(params, take(rows.u, 0), SEED)
    health, kept = forward.run_chunk(sampler, params, SEED, cloud, (rows, None), keep)[1]
    return health.log_likelihood == -jnp.inf, *kept


def explain(basis: Basis, params: Any, series: Series, t: int) -> str | None:
    """For a filter that failed at step `t`. None if a plain one does not fail alike."""
    model, rows = basis.model, jax.tree.map(jnp.asarray, moments(series, len(series.y)))
    sampler = Sampler(
        dataclasses.replace(model, proposal=None),
        basis.layout._replace(proposal=None),
        basis.structure,
        NUM_PARTICLES,
        1.0,
    )
    is_lost, states, parents = _first_particle(sampler, params, rows)
    if not is_lost[: t + 1].any():
        return None
    now, state = take((rows, states), first := int(is_lost.argmax()))
    if first == 0:
        key = noise.keys(SEED, Use.START, 0, (1,))[0]
        where, cause = "`initial`", _bad_draw(model.initial, (params, now.u), key)
    else:
        (before, parent), key = (
            take((rows, parents), first - 1),
            noise.keys(SEED, Use.MOVE, first - 1, (1,))[0],
        )
        where = f"At index {before.t}, `transition`"
        cause = _bad_draw(model.transition, (params, parent, before.t, before.u), key)
    if cause is None:
        where, arguments = f"At index {now.t}, `observation`", (params, state, now.t, now.u)
        arguments = model.observation.unpacked(arguments)
        cause = _bad_argument(model.observation, arguments)
        density = float(basis.log_observation(params, state, now))
        if cause is None and (first == t or np.isnan(density)):
            cause = _bad_density(model.observation, arguments, now.y, density)
    return cause and f"{where} {cause}"


@staging.program
def _first_step(model: TracedModel, params: Any, u: Any) -> tuple[Any, list[jax.Array]]:
    first = model.initial(params, u)
    x = first.loc if hasattr(first, "loc") else first.sample(jax.random.key(0))
    arguments = params, x.astype(model.state.dtype), jnp.int32(0), u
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
            law = getattr(model, name)
            own = arguments[::3] if name == "initial" else law.unpacked(arguments)
            raise ValueError(f"`{name}` {_bad_argument(law, own)}")
