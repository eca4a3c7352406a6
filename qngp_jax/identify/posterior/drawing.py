"""From a fit and a prior to a posterior: the density on the unconstrained scale, and its checks."""

import dataclasses
from typing import Any

import numpy as np

from qngp_jax import _checks
from qngp_jax.identify import fitting, priors, progress
from qngp_jax.identify.after.pooling import data_of
from qngp_jax.identify.estimate import Estimate
from qngp_jax.identify.objective import Objective
from qngp_jax.identify.parameterisation import flat_values
from qngp_jax.identify.posterior.mixture import Mixture
from qngp_jax.identify.posterior.result import Posterior
from qngp_jax.identify.posterior.sampling import Sample, Sampler, remoteness, resampled
from qngp_jax.policy import choose
from qngp_jax.programs import staging

AT_ONCE = 256  # values of the prior
LENGTHS = 2.0 ** np.arange(-12, 6)  # of an axis
SCAN = np.concatenate([-LENGTHS[::-1], [0], LENGTHS])
FEWEST_EFFECTIVE = 100
FAR = {True: (8.0, 14.0), False: (1e4, 1e6)}  # in a logarithm or logit, and else in deviations


@dataclasses.dataclass(frozen=True)
class _Target:
    objective: Objective  # without a prior
    prior: priors.Prior
    near: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        """Of all the elements."""
        return self.objective.problem.parameterisation.many_values(
            points, self.objective.problem.held
        )

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """With the volume that each point's own stands for."""
        problem, layout = self.objective.problem, self.objective.problem.parameterisation
        values, slopes = layout.many_values_and_slopes(points, problem.held)
        volumes = np.linalg.slogdet(slopes[:, list(layout.free)])[1]
        rows = np.arange(len(points) + -len(points) % AT_ONCE).reshape(-1, AT_ONCE) % len(points)
        with staging.on_host():
            found = np.concatenate([self.prior.values(layout.to_tree(values[own])) for own in rows])
        found = found[: len(points)] + volumes
        return np.where(found < np.inf, found, -np.inf)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        found = self.log_prior(points)
        if (is_possible := found > -np.inf).any():
            found[is_possible] += self.objective.values(points[is_possible], self.near)
        return np.where(found < np.inf, found, -np.inf)


def _first_proposal(fit: Estimate, target: _Target) -> Mixture:
    """The fit's own errors. Along a ridge or off a boundary, the width is looked for."""
    point, spread = target.near, fit._error_axes()
    resolved = np.zeros((len(point), 0)) if spread is None else spread.resolved
    unresolved = (
        np.diag(np.where(target.objective.is_bounded, 1, np.abs(point) + 0.1))
        if spread is None
        else spread.unresolved
    )
    axes = []
    for axis in unresolved.T[np.abs(unresolved).any(axis=0)]:
        for _ in range(3):
            heights = target(point + np.outer(SCAN, axis))
            best = SCAN[np.argmax(heights)] if heights.max() > heights[len(SCAN) // 2] + 1 else 0
            point = point + best * axis
            if not best:
                break
        axes.append(
            axis * max(np.ptp(np.append(SCAN[heights > heights.max() - 3], best)) / 3, 1e-4)
        )
    columns = np.column_stack([resolved, *axes])
    scales = np.linalg.norm(columns, axis=1) + 1e-100
    correlation = (columns / scales[:, None]) @ (columns / scales[:, None]).T
    return Mixture.around(
        point, scales[:, None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(len(point)))
    )


def _unbounded_mass(fit: Estimate, target: _Target, sample: Sample) -> list[str]:
    """The parameters towards one of whose ends the density does not fall away.

    The fit knows of level ridges, which a straight walk would fall off.
    """
    layout, found = fit._layout, []
    centre = sample.points[np.argmax(sample.weights)]
    deviations = np.sqrt(sample.weights @ (sample.points - sample.weights @ sample.points) ** 2)
    is_open, is_bounded = np.isinf(flat_values(fit.stderr)), layout.is_bounded
    for i, element in enumerate(layout.free):
        is_on_a_ridge = is_open[element] and any(
            own.startswith("Not identifiable") and repr(fit.names[element]) in own
            for own in fit.warnings
        )
        origin, unit = np.median(sample.points[:, i]), deviations[i]
        if is_bounded[i]:
            near = np.clip(centre[i], target.near[i] - 10, target.near[i] + 10)
            origin, unit = 0 if layout.is_logit[i] else near, 1
        reach = np.array(FAR[bool(is_bounded[i])])
        # A density that falls no faster than 1 / distance has no finite integral.
        least = (0.9 if is_bounded[i] else 1.01) * np.log(reach[1] / reach[0])
        for side in (-1, 1):
            points = np.tile(centre, (2, 1))
            points[:, i] = origin + side * reach * unit
            heights = target.log_prior(points)
            if not np.isfinite(heights).all() or heights[0] - heights[1] > least:
                continue
            heights = np.median(target(np.repeat(points, 3, axis=0)).reshape(2, 3), axis=1)
            if is_on_a_ridge or (np.isfinite(heights).all() and heights[0] - heights[1] < least):
                found.append(repr(fit.names[element]))
                break
    return found


def _concerns(sample: Sample, improper: list[str], was_cut_short: bool, remedy: str) -> list[str]:
    if was_cut_short:
        return ["Not converged: the posterior was cut short, and these are the draws so far."]
    if improper:
        return [
            "Not converged: the posterior seems improper, since neither the prior nor the "
            f"likelihood falls away towards an end of {', '.join(improper)}. Give a proper prior "
            "for that."
        ]
    if sample.has_covered and sample.ess >= FEWEST_EFFECTIVE:
        return []
    return [
        f"Not converged: the draws have not covered the posterior (Pareto k {sample.pareto_k:.2f}, "
        f"effective size {sample.ess:.0f}). Give a narrower prior, or fix the vaguest "
        f"parameter.{remedy}"
    ]


def posterior(
    fit: Estimate,
    log_prior: Any,
    num_draws: int,
    key: Any,
    num_particles: int | None,
    max_seconds: float | None,
    mesh: Any,
    shows: bool | None,
    model: Any,
) -> Posterior:
    num_draws = _checks.positive_integer("num_draws", num_draws)
    _checks.fits_in_memory(
        f"{num_draws:,} draws", 400 * num_draws * len(fit.names), "Lower `num_draws`."
    )
    if log_prior is None or not fit._layout.free:
        raise ValueError("A posterior needs a `log_prior`, and a parameter that is not `fixed`.")
    with fit._precision(), progress.ledger(shows, max_seconds) as ledger, np.errstate(all="ignore"):
        call = fit._call("posterior", model, key, num_particles or fit.num_particles)
        settings = fitting.Settings(
            fit.method,
            call["num_particles"],
            **fit._resamples or {},
            fixed=fit._held_names,
            log_prior=log_prior,
            mesh=mesh,
        )
        data = data_of(call | {"params": fitting.inside(fit)})
        data, problem = fitting.posed(call["model"], data, call["key"], settings)
        layout, estimator = (
            problem.parameterisation,
            choose.for_fit(data, settings.for_filter, fit._layout.held),
        )
        log_mass, near = (
            priors.log_mass(log_prior, data.params, layout),
            layout.to_free(problem.held),
        )
        assert problem.prior is not None
        objective = Objective.of(problem._replace(prior=None), estimator, ledger).warmed(near)
        target, random = _Target(objective, problem.prior, near), objective.random()
        sampler = Sampler(
            target, random, ledger.announce, lambda own: target.values(own)[:, problem.is_free]
        )
        improper, was_cut_short = [], False
        try:
            sample = sampler.run(_first_proposal(fit, target), num_draws)
            improper = _unbounded_mass(fit, target, sample) if sample else []
        except KeyboardInterrupt as error:
            if (sample := sampler.latest) is None:
                if isinstance(error, progress.OutOfTime):
                    raise TimeoutError("`max_seconds` ran out before any draw. Raise it.") from None
                raise
            was_cut_short = True
        if sample is None:
            raise ValueError(
                "`log_prior` is -inf or NaN wherever the likelihood is not. Check that it allows "
                "values near the estimate."
            )
        is_kept = sample.weights > 0
        values, weights = target.values(sample.points[is_kept]), sample.weights[is_kept]
        order = np.argsort(remoteness(values, weights))  # so that the draws have the tails' share
        values, weights = values[order], weights[order]
        mean = values[0] + weights @ (values - values[0])
        gaps = values - mean
        errors = np.sqrt(
            weights @ gaps**2 / sample.ess if sample.is_tempered else weights**2 @ gaps**2
        )
        remedy = "" if estimator.is_exact else " Or raise `num_particles`."
        concerns = _concerns(sample, improper, was_cut_short, remedy)
        found = Posterior(
            layout.to_tree(values[resampled(weights, num_draws, random)]),
            monte_carlo_error=layout.to_tree(np.where(problem.is_free, errors, 0)),
            log_evidence=np.nan if improper else sample.log_evidence - log_mass,
            log_evidence_error=float(sample.log_evidence_error),
            ess=float(min(sample.ess, num_draws)),
            pareto_k=sample.pareto_k,
            converged=not concerns,
            warnings=tuple(concerns),
            method="tempered SMC" if sample.is_tempered else "importance sampling",
            num_evaluations=ledger.num_evaluations,
            _fit=fit,
            _moments=(layout.to_tree(mean), layout.to_tree(np.sqrt(weights @ gaps**2))),
        )
    for message in concerns:
        _checks.warn(message)
    return found
