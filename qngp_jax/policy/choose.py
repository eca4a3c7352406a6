"""From the arguments of a call to an estimator, or to an error that says why there is none."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from qngp_jax import _checks
from qngp_jax.analysis.indices import warn_of_overruns
from qngp_jax.analysis.structure import Structure, structure_of
from qngp_jax.data.prepare import Prepared
from qngp_jax.filters import devices, finite, switching
from qngp_jax.filters.bootstrap import resampling, scores
from qngp_jax.filters.bootstrap.filter import Bootstrap
from qngp_jax.filters.extended import Extended
from qngp_jax.filters.kalman import Kalman
from qngp_jax.filters.lookahead.counts import Tilted
from qngp_jax.filters.lookahead.filter import Lookahead
from qngp_jax.filters.timeline import take
from qngp_jax.filters.trajectory import Trajectory
from qngp_jax.model.traced import Layout, TracedModel
from qngp_jax.policy.approximate import ForExtended, ForSwitching
from qngp_jax.policy.bootstrap import ForBootstrap, ForTilted
from qngp_jax.policy.estimator import Estimator, ForFinite, ForTrajectory
from qngp_jax.policy.lookahead import ForLookahead
from qngp_jax.policy.mixed import FEWER, ForMixed
from qngp_jax.programs import staging

# In the order of preference. The extended filter is never the last word unless it is named.
PREFERRED = ("kalman", "finite", "switching", "lookahead", "bootstrap")
METHODS = ("auto", *PREFERRED, "extended")
FIRST_PARTICLES = {"switching": 64, "lookahead": 64, "bootstrap": 1024}
COSTLY = 5000  # substeps in all the rows, from which a fit climbs on the extended filter first


@dataclasses.dataclass(frozen=True)
class Options:
    """As the caller gave them. `num_particles` is None where `fit` is to choose."""

    method: str = "bootstrap"
    num_particles: int | None = None
    resample_below: float = 0.5
    resampling: str = "systematic"
    score: str = "auto"
    discount: float = 1.0

    def __post_init__(self) -> None:
        _checks.one_of("method", self.method, METHODS)
        _checks.one_of("resampling", self.resampling, resampling.SCHEMES)
        _checks.one_of("score", self.score, scores.SCORES)
        if self.num_particles is not None:
            count = _checks.positive_integer("num_particles", self.num_particles)
            _checks.in_range("num_particles", count, 1, 2**24)
            object.__setattr__(self, "num_particles", count)
        for name in ("resample_below", "discount"):
            if _checks.is_traced(value := getattr(self, name)):
                raise TypeError(f"`{name}` cannot be traced. Pass a Python number.")
            _checks.in_range(name, value, 0, 1)
            object.__setattr__(self, name, float(value))
        allowed = ("auto", "pathwise", "paths") if self.method == "lookahead" else ("auto",)
        is_own = self.score in allowed and self.discount == 1
        if self.method not in ("auto", "bootstrap") and not is_own:
            raise ValueError(
                "`score` and `discount` belong to the bootstrap filter, and "
                f'`method="{self.method}"` has its own score. Leave them out.'
            )


def _is_driven(layout: Layout) -> bool:
    """Whether the transition's only randomness is Gaussian noise."""
    return (layout.transition.draws or layout.transition).noise_size is not None


def _has_counts_to_guide(layout: Layout) -> bool:
    draws = layout.transition.draws
    return draws is not None and not _is_driven(layout) and bool(draws.relaxed_size)


def obstacle(method: str, layout: Layout, structure: Structure) -> str | None:
    """What keeps the method from this model, if anything does."""
    if method == "kalman":
        parts = {
            "initial": layout.initial.noise_size is not None,
            "transition": structure.has_linear_transition,
            "observation": structure.has_linear_observation,
        }
        for name in (name for name, is_linear in parts.items() if not is_linear):
            return (
                "needs qn.Normal or qn.MultivariateNormal throughout, with means linear in the "
                f"state and noise that does not depend on it. `{name}` is not so"
            )
    if method == "finite":
        count = finite.count_states(layout, structure)
        if count is None:
            return (
                "needs a `transition` with finitely many values, such as qn.Categorical or a "
                "qn.Binomial whose total is a plain number, and an `initial` with `log_prob`"
            )
        if count > finite.MOST_STATES:
            return f"takes at most {finite.MOST_STATES} states, and this model has {count}"
    if method == "switching":
        counts = switching.counts_of(layout, structure)
        is_linear = structure.is_switching and not layout.proposal
        if not is_linear or math.prod(counts) > switching.MOST_REGIMES:
            return (
                f"needs at most {switching.MOST_REGIMES} regimes, beside a state that is linear "
                "and Gaussian given them, and chances that do not depend on that state"
            )
    if method == "extended":
        if layout.initial.noise_size is None or not _is_driven(layout):
            return "needs `initial` and `transition` to have only normal noise"
        if not structure.has_observed_mean:
            return "needs an `observation` that is normal, or a count, whose mean shows the state"
        if layout.num_diffuse and not structure.has_linear_observation:
            return (
                "has no point at which to take this `observation` as linear in a qn.Diffuse state"
            )
    is_normal = layout.initial.noise_size is not None and _is_driven(layout)
    if layout.num_diffuse and (method == "bootstrap" or (method == "lookahead" and not is_normal)):
        return "cannot draw from qn.Diffuse"
    if method == "lookahead" and not (_is_driven(layout) or _has_counts_to_guide(layout)):
        return (
            "needs a `transition` that returns qn.Normal or qn.MultivariateNormal, or a "
            "qn.Simulator that draws only normals, gammas and counts of our own kinds"
        )
    return None


def _best_method(layout: Layout, structure: Structure) -> str:
    for name in (name for name in PREFERRED if obstacle(name, layout, structure) is None):
        return name
    raise ValueError(
        "This model needs the bootstrap filter, which cannot draw from qn.Diffuse. Give that part "
        "of the first state a proper distribution, or make it a parameter."
    )


def _check_score(filter: Bootstrap) -> None:
    score, count = filter.score_name, filter.num_particles
    if score == "auto" or (score in ("paths", "pathwise") and filter.replays(score)):
        return
    if filter.sampler.has_draws_alone:
        raise ValueError(
            f'`score="{score}"` needs a density for the whole `transition`, which a simulator or '
            'a plain value lacks. Use "auto".'
        )
    if score == "pathwise" and score not in filter.available_scores:
        raise ValueError('`score="pathwise"` needs continuous states. Use "backward".')
    if score != "pathwise" and "backward" not in filter.available_scores:
        raise ValueError(
            f'`score="{score}"` needs `transition` to have `log_prob`. Use "pathwise".'
        )
    if score == "marginal":
        _checks.fits_in_memory(
            f'`score="marginal"` with {count} particles',
            48 * count**2 * filter.layout.state_size,
            'Use fewer, or `score="backward"`, whose cost is linear.',
        )


def _build(method: str, data: Prepared, options: Options) -> Any:
    basis = data.model, data.layout, structure_of(data)
    if reason := obstacle(method, *basis[1:]):
        name = "The Kalman filter" if method == "kalman" else f'`method="{method}"`'
        remedy = f'pass `method="{_best_method(*basis[1:])}"`'
        remedy += ", to qn.particle_filter in place of qn.kalman_filter" * (method == "kalman")
        raise ValueError(f"{name} {reason}: {remedy}.")
    by_component = data.model, data.layout._replace(has_partial_gaps=False), basis[2]
    if method == "kalman":
        return Estimator(Kalman(*by_component))
    if method == "extended":
        return ForExtended(Extended(*by_component))
    if method == "switching":
        count = options.num_particles or FIRST_PARTICLES[method]
        return ForSwitching(switching.Switching(*by_component, count))
    if method == "finite":
        return ForFinite(finite.Finite(*basis, options.num_particles or 1000))
    has_counts = _has_counts_to_guide(data.layout)
    count = options.num_particles or FIRST_PARTICLES["bootstrap" if has_counts else method]
    count = max(count // FEWER, min(count, 16)) if data.model.effects else count
    sampler = *basis, count, options.resample_below, options.resampling
    if method == "lookahead" and has_counts:
        return ForTilted(Tilted(*sampler, options.score))
    if method == "lookahead":
        _checks.one_of("score", options.score, ("auto", "pathwise"))
        return ForLookahead(Lookahead(*sampler))
    assert method == "bootstrap", f"_build has no branch for {method!r}"
    best = _best_method(*basis[1:])
    _check_score(bootstrap := Bootstrap(*sampler, options.score, options.discount))
    return ForBootstrap(bootstrap, None if best == method else best)


def _meets_no_noise(trajectory: Trajectory, params: Any, data: Prepared) -> bool:
    """Traced values cannot tell."""
    layout = data.layout
    if None in (layout.initial.noise_size, layout.transition.noise_size) or layout.num_diffuse:
        return False
    with staging.on_host():
        if not staging.is_concrete(trajectory, params, data.series):
            return False
        params = data.with_mean_effects(params)
        groups = trajectory.groups(data.series[: 1 if data.model.effects else None], params)
        # Nearly every model shows its noise at once, which takes next to no compiling.
        if trajectory.starts_with_noise(params, take(groups[0].rows.moments.u, (0, 0))):
            return False
        copies, seeds = take(jax.tree.map(np.asarray, params), None), np.zeros((1, 2), np.uint32)
        for group in groups:
            given = devices.evaluate, trajectory, copies, group.rows, seeds, None, None
            found = devices.for_each(*given, detail="value", audited=False)[0]
            if found.diagnostics.is_unsound.any():
                return False
        return True


def _insists_on_bootstrap(model: TracedModel, options: Options) -> bool:
    return options.score != "auto" or options.discount != 1 or model.proposal is not None


def _with_effects(data: Prepared, estimator: Estimator) -> Estimator:
    return ForMixed.around(estimator) if data.model.effects else estimator


def for_online(data: Prepared, options: Options) -> Any:
    """A tracker, chosen by the model's form alone."""
    method, layout = options.method, data.layout
    if method == "auto":
        method = _best_method(layout, structure_of(data))
        method = "bootstrap" if _insists_on_bootstrap(data.model, options) else method
    if layout.num_diffuse and method == "lookahead":
        can_extend = obstacle("extended", layout, structure_of(data)) is None
        raise ValueError(
            "Particles cannot start from qn.Diffuse without the later data. Give the model another "
            "`initial`, as with dataclasses.replace: a qn.Normal where the fit's filter ended"
            + (', or use `method="extended"`.' if can_extend else ".")
        )
    return _with_effects(data, _build(method, data, options)).filter.tracker


def for_call(data: Prepared, options: Options) -> Estimator:
    """Outside `fit` nothing is measured, so "auto" has no noise or else is the bootstrap filter.

    It is the look-ahead filter only where the bootstrap filter cannot serve.
    """
    model, method, structure = data.model, options.method, structure_of(data)
    warn_of_overruns(data)
    if method == "auto":
        method = _best_method(data.layout, structure)
        is_plain = method == "lookahead" and not data.layout.num_diffuse
        method = "bootstrap" if is_plain or _insists_on_bootstrap(model, options) else method
    estimator, trajectory = _build(method, data, options), Trajectory(model, data.layout, structure)
    may_take_one = method == "bootstrap" and (options.method == "auto" or model.effects)
    if may_take_one and _meets_no_noise(trajectory, data.params, data):
        estimator = (
            ForTrajectory(trajectory) if model.effects else estimator.having(num_particles=1)
        )
    return _with_effects(data, estimator)


def _off_zero(params: Any, held: tuple[int, ...]) -> Any:
    (leaves, structure), moved, first = jax.tree.flatten(params), [], 0
    for leaf in map(np.asarray, leaves):
        is_free = ~np.isin(first + np.arange(leaf.size).reshape(leaf.shape), held)
        moved.append(np.where(is_free & (leaf == 0), 1e-3, leaf).astype(leaf.dtype))
        first += leaf.size
    return jax.tree.unflatten(structure, moved)


def for_fit(data: Prepared, options: Options, held: tuple[int, ...]) -> Estimator:
    """The cheapest estimator that may serve. It names its successor if its runs show otherwise."""
    warn_of_overruns(data)
    return _with_effects(data, _for_fit(data, options, held))


def _is_worth_extending(data: Prepared, guided: Estimator) -> bool:
    """See `test_a_long_record_is_climbed_on_the_extended_filter`."""
    structure, layout = structure_of(data), data.layout
    is_normal = layout.observation.noise_size is not None and not structure.may_jump
    if obstacle("extended", layout, structure) or not is_normal or data.model.effects:
        return False
    num_rows = sum(len(series.y) for series in data.series)
    return num_rows * guided.filter.sampler.chain.num_substeps >= COSTLY


def _for_fit(data: Prepared, options: Options, held: tuple[int, ...]) -> Estimator:
    model, layout, structure = data.model, data.layout, structure_of(data)
    is_auto = options.method == "auto"
    chooses = {"score"} if options.score == "auto" else set()
    chooses |= {"method"} if is_auto else set()
    chooses |= {"num_particles"} if options.num_particles is None else set()

    def opened(method: str, **changes: Any) -> Any:
        estimator = _build(method, data, options)
        if isinstance(estimator, ForBootstrap) and options.score == "auto":
            estimator = estimator.having(score_name=estimator.filter.available_scores[0])
        return dataclasses.replace(estimator, open_choices=frozenset(chooses), **changes)

    method = options.method
    if is_auto:
        method = _best_method(layout, structure)
        if _insists_on_bootstrap(model, options):
            method = "bootstrap"
        elif options.num_particles and not layout.num_diffuse and method != "lookahead":
            method = "lookahead" if method == "kalman" else "bootstrap"
    if layout.num_diffuse:  # which leaves nothing to fall back on
        return opened(method)
    if is_auto and method == "switching":
        return opened(method, fallback=opened("bootstrap", better_method=None))
    if is_auto and method == "lookahead":
        plain = opened("bootstrap", better_method=None)
        # Counts are often fitted well enough without a guide, which doubles the time to compile.
        has_counts = _has_counts_to_guide(layout)
        guided = opened(method) if has_counts else opened(method, fallback=plain)
        estimator = dataclasses.replace(plain, guided=guided) if has_counts else guided
        try:
            guided.filter.check_memory(max(len(series.y) for series in data.series), True)
        except ValueError:
            estimator = plain
        if options.num_particles is None and _is_worth_extending(data, guided):
            estimator = opened("extended", fallback=estimator)
    elif is_auto and method == "bootstrap" and not _insists_on_bootstrap(model, options):
        estimator = opened(method, better_method=None)
    else:
        estimator = opened(method)
    takes_one = options.num_particles in (None, 1) and options.method in ("auto", "bootstrap")
    if takes_one and method in ("lookahead", "bootstrap") and model.proposal is None:
        trajectory = Trajectory(model, layout, structure)
        is_pathwise = options.score in ("auto", "pathwise") and options.discount == 1
        # A free scale that starts at zero is noise all the same.
        starts = data.params, _off_zero(data.params, held)
        if is_pathwise and all(_meets_no_noise(trajectory, params, data) for params in starts):
            return ForTrajectory(trajectory, fallback=estimator)
    return estimator
