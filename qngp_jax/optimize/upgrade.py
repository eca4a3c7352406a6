"""Brings a state that an earlier version stored into the form that `init` now gives.

Formats 1 to 3 hold a `calibration`: a frame x = root z that whitens the Hessian, with the noise in
that frame, or for many parameters a diagonal. Pickles name their classes by modules that are gone,
so those are registered here, and a pickled state is converted as it loads.
"""

import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from qngp_jax import _linalg
from qngp_jax._arrays import select
from qngp_jax.optimize import bounds, directions
from qngp_jax.optimize.bases import Contents, DenseBasis
from qngp_jax.optimize.curvature import QUIET_AGE, Curvature
from qngp_jax.optimize.layout import DENSE_UP_TO, Layout
from qngp_jax.optimize.options import PAPER_MEMORY, Options
from qngp_jax.optimize.solver_state import Point, Purpose, QNGPState, first_state
from qngp_jax.optimize.transformation import ScaleByGPHessianState, arithmetic, method_of
from qngp_jax.optimize.vector import Vector, where

Stored = Mapping[str, Any]

_STATE = "count step_size num_trials num_nonfinite calibration guard value_noise average"
_VALUE_NOISE = "variance expected has_expected"
_PICKLED = {
    "hessian.memory": {"Memory": "iterates gradients excess_noise count"},
    "optimize.averaging": {"Average": "params remainder gradient"},
    "optimize.calibration": {"Calibration": "memory frame noise centre moments clock"},
    "optimize.clock": {"Clock": "age drift scatter"},
    "optimize.direction": {"ScaleByGPHessianState": "calibration num_nonfinite"},
    "optimize.frame": {"Frame": "root inverse_root"},
    "optimize.large": {},
    "optimize.large.adaptive": {
        "Adaptive": "age origin travel floors scales scale_sums momentum energy weight last_step "
        "level damping spread fall progress num_alarms"
    },
    "optimize.large.secants": {
        "Secants": "num_points num_pairs point gradient value steps changes metric step share "
        "damping noise loudest since_repeat num_rejections phase"
    },
    "optimize.large.step": {"Large": "is_noisy num_failures secants adaptive"},
    "optimize.noise": {"Noise": "covariance num_repeats staleness"},
    "optimize.qngp": {"QNGPState": _STATE, "ValueNoise": _VALUE_NOISE},
    "optimize.safeguards": {"Guard": "last_step reach damping num_failures is_probing is_settled"},
    "optimize.state": {"QNGPState": _STATE, "ValueNoise": _VALUE_NOISE},
    "optimize.trend": {
        "Centre": "offset gradient weight",
        "Moments": "positions cross gradients count surprise",
    },
}


def _child(stored: Any, entry: Any) -> Any:
    """flax and orbax restore tuples and objects as dicts, with names and numbers as keys."""
    name = next(getattr(entry, kind) for kind in ("name", "key", "idx") if hasattr(entry, kind))
    if isinstance(stored, Mapping):
        return stored[name] if name in stored else stored[str(name)]
    return getattr(stored, name) if isinstance(name, str) else stored[name]


def _filled(template: Any, stored: Any) -> Any:
    def fetched(path: Any, like: jax.Array) -> jax.Array:
        leaf, name = stored, jax.tree_util.keystr(path)
        try:
            for entry in path:
                leaf = _child(leaf, entry)
        except (AttributeError, LookupError, TypeError):
            raise ValueError(
                f"`stored` has no {name}. Pass the state that belongs to `params`."
            ) from None
        if np.shape(leaf) != np.shape(like):
            raise ValueError(
                f"`stored` has the shape {np.shape(leaf)} at {name}, where `params` call for "
                f"{np.shape(like)}."
            )
        return jnp.asarray(leaf, jnp.result_type(like))

    return jax.tree.map_with_path(fetched, template)


def _flat(parts: Any) -> jax.Array:
    """From one vector, or from one array for each leaf."""
    if isinstance(parts, Mapping):
        parts = [parts[key] for key in sorted(parts, key=int)]
    return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(parts)])


def _likely_options(stored: Stored, size: int) -> Options:
    """Those that its form shows."""
    learned = stored["calibration"]
    if "secants" in learned:
        memory, is_dense = len(jax.tree.leaves(learned["secants"]["steps"])[0]) - 1, False
    else:
        memory = len(learned["memory"]["iterates"]) - 2
        is_dense = np.ndim(learned["frame"]["root"]) == 2
    return Options(
        memory=None if memory == PAPER_MEMORY else memory,
        dense_up_to=max(size, DENSE_UP_TO) if is_dense else 0 if size <= 100 else None,
        bounds=(None, None) if "low" in (stored.get("guard") or {}) else None,
    )


def _with_moments(
    layout: Layout, curvature: Curvature, root: jax.Array, noise: jax.Array, scatter: jax.Array
) -> Curvature:
    """From a frame and the noise in it, as matrices or diagonals. Σ/G there is `scatter`²."""
    if root.ndim == 2 and not layout.is_dense:
        root, noise = jnp.linalg.norm(root, axis=1), jnp.diag(noise)
    if root.ndim == 2:
        noise, axes = _linalg.eigh(noise)
    unit = jnp.where(noise.max() > 0, noise.max(), 1)
    noise = jnp.where(scatter < 1, jnp.maximum(noise / unit, layout.eps), 1)
    if root.ndim == 2:
        (basis,), rows = curvature.bases, jnp.zeros((1, 1, layout.size), layout.dtype)
        assert isinstance(basis, DenseBasis)
        held = Contents(scatter**2 * noise[None], noise[None], rows, rows)
        basis, held = basis.turned((root @ axes / basis.scale.T)[None], held)
        spread, variance = (Vector((moment[0],)) for moment in held[:2])
        curvature = curvature._replace(bases=(basis,))
    else:
        lengths = curvature.of_steps(layout, layout.from_flat(root)) ** 2
        lengths, noises = (
            where(lengths, lengths, 1),
            layout.from_flat(noise).map(jnp.maximum, layout.eps),
        )
        spread, variance = lengths * noises * scatter**2, noises / lengths
    moments = zip(curvature.bases, layout.split(spread), layout.split(variance), strict=True)
    return curvature._replace(
        bases=tuple(basis.with_moments(*own) for basis, *own in moments),
        spread=spread,
        variance=variance,
        step_unit=jnp.sqrt(unit),
        gradient_unit=jnp.sqrt(unit),
    )


def _converted(stored: Stored, params: optax.Params, options: Options) -> QNGPState:
    layout, learned, mean = options.layout(params), stored["calibration"], stored["average"]
    fresh = first_state(options, layout, params)
    counts: dict[str, Any] = {
        k: jnp.asarray(stored[k], getattr(fresh, k).dtype) for k in QNGPState._fields[:4]
    }
    state = fresh = fresh._replace(**counts)
    average = layout.flat(fresh.base.x) + _flat(mean["remainder"])
    if "secants" in learned:
        secants, steps, is_noisy = learned["secants"], learned["adaptive"], learned["is_noisy"] != 0
        age, has_begun = is_noisy * jnp.maximum(steps["age"], QUIET_AGE), secants["num_points"] > 0
        gain, energy = options.gain(layout.size, state.count, age), _flat(steps["energy"])
        scales = np.repeat(
            np.arange(len(layout.shapes)), [np.prod(s, dtype=int) for s in layout.shapes]
        )
        rate = steps["level"] * jnp.sqrt(
            steps["scales"][scales] / jnp.where(energy > 0, energy, energy.max())
        )
        root = jnp.sqrt(jnp.where(is_noisy, rate / gain, _flat(secants["metric"])))
        noise, step = energy * root**2, _flat(secants["step"])
        x = jnp.where(is_noisy, average, _flat(secants["point"]))
        gradient = jnp.where(is_noisy, _flat(mean["gradient"]), _flat(secants["gradient"]))
    else:
        memory, guard = learned["memory"], stored["guard"]
        age, has_begun = learned["clock"]["age"], memory["count"] > 0
        gain, root, noise = (
            options.gain(layout.size, state.count, age),
            learned["frame"]["root"],
            learned["noise"]["covariance"],
        )
        x, gradient, step = (
            memory["iterates"][-1],
            memory["gradients"][-1],
            guard.get("guard", guard)["last_step"],
        )
        for back in range(len(memory["iterates"]), 1, -1):
            point, slope = (layout.from_flat(memory[k][-back]) for k in ("iterates", "gradients"))
            state = state._replace(
                memory=state.memory.stored(point, slope, memory["count"] >= back)
            )
    scatter = jnp.where(age < QUIET_AGE, 1, jnp.sqrt(gain / (2 + gain)))
    curvature = _with_moments(layout, state.curvature, root, noise, scatter)
    slope = curvature.of_gradients(layout, layout.from_flat(_flat(mean["gradient"])))
    # Far enough that steps of the old length go on.
    distance = 12 * gain * (1 + age) * layout.group_means(curvature.spread) * curvature.step_unit**2
    share = 1 / jnp.maximum(1, 0.75 * age)
    state = state._replace(
        average=state.average._replace(
            offset=layout.from_flat(average - x), age=age, share=share, centre_share=share
        ),
        base=Point(layout.from_flat(x), layout.from_flat(gradient), *state.base[2:]),
        curvature=curvature._replace(mean_gradient=slope),
        noise=state.noise._replace(value_variance=stored["value_noise"]["variance"]),
        plan=state.plan._replace(
            step=layout.from_flat(step),
            purpose=jnp.int32(Purpose.RETURN),
            num_probes=jnp.int32(layout.size),
            distance=distance,
            distance_sum=age * (distance + directions.HEAD_START**2),
        ),
    )
    return select(has_begun, state, fresh)


def _upgraded(stored: Stored, params: optax.Params | None, options: Options | None) -> Any:
    """Without `params`, the stored average has their form."""
    if "average" not in stored:  # that of `scale_by_gp_hessian`, which keeps a vector
        memory = stored["calibration"]["memory"]
        x, gradient = (memory[name][..., -1, :] for name in ("iterates", "gradients"))
        stored = {
            **stored,
            **dict.fromkeys(["count", "step_size", "num_trials"], 0 * stored["num_nonfinite"]),
            "average": {"params": x, "remainder": 0 * x, "gradient": gradient},
            "guard": {"last_step": 0 * x},
            "value_noise": {"variance": 0 * x[..., 0]},
        }
        return ScaleByGPHessianState.of(_upgraded(stored, None, None))
    if np.ndim(stored["count"]):  # several runs under `vmap`
        one = None if params is None else jax.tree.map(lambda leaf: leaf[0], params)
        return jax.vmap(lambda stored: _upgraded(stored, one, options))(dict(stored))
    average = stored["average"]["params"]
    average = average if params is None else _filled(params, average)
    options = options or _likely_options(stored, Layout(average).size)
    return jax.jit(arithmetic(_converted), static_argnums=2)(dict(stored), average, options)


def upgrade_state(
    stored: Any, params: optax.Params, optimizer: optax.GradientTransformation | None = None
) -> optax.OptState:
    """A state that an earlier version of `qngp` stored, in the form that `init` now gives.

    Args:
      stored: the state, as the nested dicts that flax and orbax restore without a template. States
        within it, as in a chain's, are upgraded in place. A current state passes, and so does a
        pickled one, which is upgraded as it loads.
      params: the parameters that were stored with it.
      optimizer: the `qngp(...)` that is to go on from it. Needed only with a `dense_up_to` that is
        neither zero nor as large as the number of parameters.

    Returns:
      The state, with its counts, its average and what it had learned.

    Examples:
      >>> params = {"w": jnp.zeros(3)}
      >>> state = qn.upgrade_state(qn.qngp().init(params), params)
    """
    options = optimizer and method_of(optimizer).options

    def is_state(node: Any) -> bool:
        is_restored = isinstance(node, Mapping) and "num_nonfinite" in node
        return isinstance(node, QNGPState | ScaleByGPHessianState) or (
            is_restored and bool({"calibration", "curvature"} & set(node))
        )

    def upgraded(node: Any) -> Any:
        if not (isinstance(node, Mapping) and is_state(node)):
            return node
        if "calibration" in node:
            return _upgraded(node, params, options)
        own = options or Options(bounds=None if node.get("pressure") is None else (None, None))
        return _filled(arithmetic(first_state)(own, own.layout(params), params), node)

    if not any(map(is_state, jax.tree.leaves(stored, is_leaf=is_state))):
        raise ValueError("`stored` holds no state of qn.qngp(). Pass the optimiser's own state.")
    return jax.tree.map(upgraded, stored, is_leaf=is_state)


def _unpickler(name: str, fields: str) -> type:
    def new(_: type, *values: Any) -> Any:
        stored = dict(zip(fields.split(), values, strict=True))
        return _upgraded(stored, None, None) if "calibration" in stored else stored

    return type(name, (), {"__new__": new})


for _module, _classes in _PICKLED.items():
    sys.modules[f"qngp_jax.{_module}"] = _stand_in = types.ModuleType(f"qngp_jax.{_module}")
    vars(_stand_in).update({name: _unpickler(name, fields) for name, fields in _classes.items()})
vars(bounds)["Bounded"] = _unpickler("Bounded", "guard low high pressure")
