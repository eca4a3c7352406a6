"""The course of a fit: climb, tune the filter, climb on, measure the curvature, and verify."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qngp_jax.identify import annealing, noise, starts
from qngp_jax.identify.climber import Climber, rough_basis
from qngp_jax.identify.information import Information, observed_information
from qngp_jax.identify.objective import Evaluations, Objective, join, usable
from qngp_jax.identify.other_optimizers import OptaxClimber
from qngp_jax.identify.quasi_newton import QNGPClimber, prepare_qngp
from qngp_jax.identify.scoring import ScoringClimber
from qngp_jax.statespace import health

STEPS_BETWEEN_CHECKS = 150
MOST_APPROACH_STEPS = 60
MOST_SCORE_CHANGES = 3
MOST_ANNEALS = 2
NUM_RIVALS = 6


def _is_settled(climber: Climber) -> bool:
    return climber.is_settled


def _height(replicates: Evaluations) -> float:
    return float(np.median(np.where(np.isnan(replicates.values), -np.inf, replicates.values)))


@dataclasses.dataclass
class Ascent:
    """Holds the best that is known at every moment, so that an interrupt loses nothing."""

    objective: Objective
    start: np.ndarray
    optimizer: Any
    max_iterations: int
    tolerance: float
    chooses_score: bool
    chooses_particles: bool
    wants_information: bool
    announce: Callable[[str], Any]

    climber: Climber = dataclasses.field(init=False)
    history: list[tuple[np.ndarray, float]] = dataclasses.field(default_factory=list)
    start_values: list[float] = dataclasses.field(default_factory=list)
    replicates: Evaluations | None = None  # at the current estimate
    information: Information | None = None
    best: tuple[float, np.ndarray, np.ndarray] | None = None  # a low value, its point and basis
    converged: bool = False
    num_score_changes: int = 0
    num_anneals: int = 0
    has_reheated: bool = False
    num_needed: float = 1.0  # evaluations to average, by the measured noise
    target: float = dataclasses.field(init=False)  # for the climber's own reckoning

    def __post_init__(self) -> None:
        self.climber, self.target = Climber(self.start, np.eye(len(self.start))), self.tolerance

    @property
    def basis(self) -> np.ndarray:
        """Directions one standard error long, or the best guess at them."""
        if self.information is not None:
            return self.information.resolved
        return self._guess()

    def _guess(self) -> np.ndarray:
        rows = None if self.replicates is None else usable(self.replicates)
        if rows is None or not len(rows.values):
            return self.climber.basis
        return noise.estimated_basis(rows, self.climber.estimate, self.objective.is_bounded)

    @property
    def _is_spent(self) -> bool:
        return len(self.history) >= self.max_iterations

    def _begin_at(self, point: np.ndarray, basis: np.ndarray) -> Climber:
        if self.optimizer is None:
            return QNGPClimber(point, basis, self.objective.is_bounded)
        return OptaxClimber(point, basis, self.optimizer, self.objective)

    def _fresh_climber(self, point: np.ndarray, evaluations: Evaluations) -> Climber:
        if self.optimizer is None:
            return ScoringClimber(point, self.objective)
        outer_product = usable(evaluations).outer_products.mean(axis=0)
        return self._begin_at(point, rough_basis(outer_product, point, self.objective.is_bounded))

    def _climb(
        self, climbers: list[Climber], is_done: Callable[[Climber], bool], limit: int
    ) -> None:
        """Advances the climbers side by side, so that their filters can share out the devices."""
        self.announce("climbing")
        for _ in range(min(limit, self.max_iterations - len(self.history))):
            active = [climber for climber in climbers if not is_done(climber)]
            if not active:
                return
            result = self.objective([climber.point for climber in active])
            for row, climber in enumerate(active):
                climber.advance(jax.tree.map(operator.itemgetter(row), result))
            best = int(np.argmax(np.nan_to_num(result.values, nan=-np.inf)))
            self.history.append((active[best].estimate, result.values[best]))
            self.replicates = None
            if self.information is not None and not self.information.holds_at(
                self.climber.estimate
            ):
                self.information = None

    def _race(self, climbers: list[Climber]) -> list[float]:
        """Approaches the top from several points, and goes on with the highest."""
        self.climber = climbers[0]
        self._climb(climbers, _is_settled, MOST_APPROACH_STEPS)
        if len(climbers) == 1:
            return []
        heights = [_height(self.objective.replicate(c.estimate, 4)) for c in climbers]
        self.climber, self.replicates = climbers[int(np.argmax(heights))], None
        return heights

    def _rivals(self, guide: Evaluations, count: int) -> list[Climber]:
        scattered = starts.scatter(self.objective, self.start, guide, count)
        return [self._fresh_climber(*rival) for rival in scattered]

    def _start_afresh(self, point: np.ndarray) -> None:
        """After the filter has changed, or the estimate has leapt."""
        self.replicates = self.information = None
        if self.optimizer is None:
            self.climber = ScoringClimber(point, self.objective)
            self._climb([self.climber], _is_settled, MOST_APPROACH_STEPS)
        self._take_over()

    def _take_over(self) -> None:
        """Starts the optimiser proper, from the estimate and the best guess at its curvature."""
        self._replicate(noise.NUM_REPLICATES)
        self.climber = self._begin_at(self.climber.estimate, self.basis)

    def _anneal(self, climber: Climber) -> None:
        self.climber = climber
        try:
            self._climb([climber], _is_settled, self.max_iterations)
        finally:
            self.objective.temper(1)

    def _replicate(self, count: int) -> Evaluations:
        """At least `count` evaluations at the estimate."""
        parts = [] if self.replicates is None else [self.replicates]
        missing = count - sum(len(part.values) for part in parts)
        if missing > 0:
            parts.append(self.objective.replicate(self.climber.estimate, missing))
        self.replicates = join(parts)
        return self.replicates

    def _has_lost_ground(self, replicates: Evaluations) -> bool:
        """Goes back to the best estimate so far if this one is clearly worse."""
        low, high = np.quantile(
            np.nan_to_num(replicates.values, nan=-1e300, neginf=-1e300), [0.1, 0.9]
        )
        if self.best is not None and high < self.best[0] - 10:
            self.climber = self._begin_at(self.best[1], self.best[2])
            self.best = self.replicates = self.information = None
            self.num_anneals = MOST_ANNEALS
            return True
        if self.best is None or low > self.best[0]:
            self.best = low, self.climber.estimate, self.climber.basis
        return False

    def _leaves_plateau(self, replicates: Evaluations) -> bool:
        values, point = usable(replicates).values, self.climber.estimate
        if self.optimizer is not None or not len(values):
            return False
        better = starts.off_the_plateau(self.objective, point, self.start, self._guess(), values)
        if better is not None:
            self._start_afresh(better)
        return better is not None

    def _reheats(self, replicates: Evaluations) -> bool:
        """Goes on from the best of this point and the reheated one, with or without the noise."""
        objective, point, score = self.objective, self.climber.estimate, self.objective.score
        has_fallen = annealing.vanishing_noise(objective, point, self.start, replicates)
        if self.optimizer is not None or self.has_reheated or not has_fallen.any():
            return False
        self.has_reheated, levels = True, np.where(has_fallen, self.start, -np.inf)
        self._anneal(annealing.Reheater(point, objective, self.max_iterations, levels))
        points = [point, self.climber.estimate]
        height = max(self._race([ScoringClimber(p, objective) for p in points]))
        winner = self.climber
        if self.chooses_score:
            objective.switch(score="pathwise")
            silent = (np.where(has_fallen, levels - annealing.SILENCE, p) for p in points)
            if max(self._race([ScoringClimber(p, objective) for p in silent])) < height:
                objective.switch(score=score)
                self.climber = winner
        self.information = None
        self._take_over()
        return True

    def _retune(self) -> bool:
        """Changes the score or the particle count if the noise calls for it."""
        self.announce("measuring the noise")
        objective, point = self.objective, self.climber.estimate
        replicates = self._replicate(noise.NUM_REPLICATES)
        if self._has_lost_ground(replicates) or self._leaves_plateau(replicates):
            return True
        if self._reheats(replicates):
            return True
        measured = noise.measure(replicates, self.basis)
        self.num_needed = measured.variance / (2 * self.tolerance)
        score, larger = objective.score, noise.more_particles(objective)
        if self.chooses_score and self.num_score_changes < MOST_SCORE_CHANGES:
            score = noise.better_score(objective, point, self.basis, replicates)
        too_slow = self.num_needed > self.max_iterations / 3
        # A poor fit strains any filter, so its noise says little until the slope has levelled.
        is_far = np.sum(measured.mean**2) > 2 * (len(point) + measured.variance)
        if score != objective.score:
            objective.switch(score=score)
            self.num_score_changes += 1
        elif (
            self.chooses_particles
            and larger
            and not is_far
            and (
                too_slow
                or noise.is_biased(measured, self.tolerance)
                or noise.loses_track(replicates, measured)
            )
        ):
            objective.switch(num_particles=larger)
        elif (
            self.optimizer is None
            and self.num_anneals < MOST_ANNEALS
            and noise.loses_track(replicates, measured)
        ):
            if self.num_anneals:  # the same point would lead to the same place
                rivals = self._rivals(usable(replicates), NUM_RIVALS)
                self._race([ScoringClimber(point, objective), *rivals])
            self.num_anneals += 1
            self._anneal(annealing.Annealer(self.climber.estimate, objective, self.max_iterations))
        else:
            return False
        self._start_afresh(self.climber.estimate)
        return True

    def _verify(self) -> bool:
        """Whether fresh gradients at the estimate agree that it is the maximum."""
        replicates = self._replicate(noise.NUM_REPLICATES)
        measured = noise.measure(replicates, self.basis)
        if self.wants_information and self.information is None and np.isfinite(measured.variance):
            self.announce("measuring the curvature")
            deviation = np.sqrt(measured.variance / len(measured.mean))
            self.information = observed_information(
                self.objective, self.climber.estimate, self.basis, deviation
            )
        axes = self.basis
        if self.information is not None:
            if self.information.rising.size or self.information.is_noisy:
                return False
            axes = np.column_stack([axes, self.information.flat])
        measured = noise.measure(replicates, axes)
        chance = (1 + 4 / np.sqrt(axes.shape[1])) * measured.variance / measured.num_replicates
        return bool(np.sum(measured.mean**2) < 4 * self.tolerance + chance)

    def _restart(self) -> None:
        information = self.information
        if information is None:
            self._take_over()
            return
        point = self.climber.estimate + information.rising.sum(axis=1)
        self.climber = self._begin_at(point, np.column_stack(information[:3]))
        self.replicates = None

    def _is_precise(self, climber: Climber) -> bool:
        """By the optimiser's own reckoning, and by the noise that was last measured."""
        needed = self.num_needed
        if self.wants_information:  # which shifts with the estimate, and costs more than this
            needed = min(10 * needed, needed + min(100, self.max_iterations / 10))
        return climber.shortfall <= self.target and climber.num_averaged >= needed

    def _is_finished(self) -> bool:
        """Judges a climb that takes itself to be over, and sends it on if it is not."""
        is_at_top = self._verify()
        variance = noise.measure(self._replicate(2), self.basis).variance
        self.converged = is_at_top and variance / self.climber.num_averaged <= 4 * self.tolerance
        if self._is_spent:
            return True
        # The measured curvature can show noise and bias that the guess at it hid.
        if self.information is not None and self._retune():
            self.converged = False
        elif not is_at_top:
            self.target = max(self.target / 2, self.tolerance / 4)
            self._restart()
        elif not self.converged:
            self._climb([self.climber], lambda _: False, 5)
        return self.converged

    def run(self, num_starts: int) -> None:
        self.objective.temper(1)
        if len(self.start) == 0:
            health.raise_if_impossible(self._replicate(noise.NUM_REPLICATES).verdicts)
            self.converged = True
            return
        if self.optimizer is None:
            prepare_qngp(len(self.start), self.objective.given.held.dtype)
        first = starts.first_look(self.objective, self.start, self.chooses_score)
        self.climber, self.replicates = self._fresh_climber(self.start, first), first
        self.start_values = self._race([self.climber, *self._rivals(first, num_starts - 1)])
        self._take_over()
        while True:
            if self._is_spent:
                self._has_lost_ground(self._replicate(noise.NUM_REPLICATES))
            elif self._retune():
                continue
            elif not self._is_precise(self.climber):
                self._climb([self.climber], self._is_precise, STEPS_BETWEEN_CHECKS)
                continue
            if self._is_finished():
                break
        self.announce("estimating the likelihood")
        if noise.pooled_log_likelihood(self._replicate(2).log_likelihoods)[1] > 0.1:
            self._replicate(2 * noise.NUM_REPLICATES)
