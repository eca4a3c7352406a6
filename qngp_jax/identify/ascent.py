"""The stages of a fit: climb, tune the filter, climb on, measure the curvature, and verify."""

import dataclasses

import numpy as np

from qngp_jax.identify import kinks, noise, starts
from qngp_jax.identify.climber import Climber
from qngp_jax.identify.course import Course
from qngp_jax.identify.escapes import Escapes
from qngp_jax.identify.information import observed_information
from qngp_jax.identify.quasi_newton import prepare_qngp
from qngp_jax.statespace import health

STEPS_BETWEEN_CHECKS = 150
MOST_SCORE_CHANGES = 3


@dataclasses.dataclass
class Ascent:
    course: Course
    tolerance: float
    chooses_score: bool
    chooses_particles: bool
    wants_information: bool

    start_values: list[float] = dataclasses.field(default_factory=list)
    converged: bool = False
    num_score_changes: int = 0
    num_needed: float = 1.0  # evaluations to average, by the measured noise

    def __post_init__(self) -> None:
        self._target = self.tolerance  # for the climber's own reckoning

    def _retune(self) -> bool:
        """Leaves a false maximum, or changes the score or the particle count, if need be."""
        course, objective, escapes = self.course, self.course.objective, self._escapes
        course.announce("measuring the noise")
        if escapes.regains_ground() or escapes.leaves_plateau():
            return True
        with course.detour():
            if escapes.reheats(self.chooses_score):
                return True
        point, replicates, basis = course.estimate, course.replicate(), course.basis()
        measured = noise.measure(replicates, basis)
        self.num_needed = measured.variance / (2 * self.tolerance)
        score, larger = objective.score, noise.more_particles(objective)
        if self.chooses_score and self.num_score_changes < MOST_SCORE_CHANGES:
            score = noise.better_score(objective, point, basis, replicates, measured)
        is_lost = noise.loses_track(replicates, measured)
        is_too_slow = self.num_needed > course.max_iterations / 3
        is_strained = is_lost or is_too_slow or noise.is_biased(measured, self.tolerance)
        # A poor fit strains any filter, so its noise says little until the slope has levelled.
        is_far = np.sum(measured.mean**2) > 2 * (len(point) + measured.variance)
        if score != objective.score:
            objective.switch(score=score)
            self.num_score_changes += 1
        elif self.chooses_particles and larger and is_strained and not is_far:
            objective.switch(num_particles=larger)
        else:
            with course.detour():
                return is_lost and escapes.anneals()
        course.start_afresh(point)
        return True

    def _verify(self) -> bool:
        """Whether fresh gradients at the estimate agree that it is the maximum."""
        course, replicates = self.course, self.course.replicate()
        axes = course.basis()
        measured = noise.measure(replicates, axes)
        if self.wants_information and course.information is None and np.isfinite(measured.variance):
            course.announce("measuring the curvature")
            deviation = np.sqrt(measured.variance / len(measured.mean))
            course.information = observed_information(
                course.objective, course.estimate, axes, deviation
            )
        if course.information is not None:
            if course.information.rising.size or course.information.is_noisy:
                return False
            axes = np.column_stack([course.information.resolved, course.information.flat])
        measured = noise.measure(replicates, axes)
        chance = (1 + 4 / np.sqrt(axes.shape[1])) * measured.variance / measured.num_replicates
        if np.sum(measured.mean**2) < 4 * self.tolerance + chance:
            return True
        return bool(measured.variance < self.tolerance) and kinks.tops_a_kink(
            course.objective, course.estimate, np.max(replicates.values), axes, self.tolerance
        )

    def _restart(self) -> None:
        course, information = self.course, self.course.information
        if information is None:
            course.take_over()
        else:
            axes = np.column_stack([information.resolved, information.flat, information.rising])
            course.resume_at(course.estimate + information.rising.sum(axis=1), axes)

    def _is_precise(self, climber: Climber) -> bool:
        """By the optimiser's own reckoning, and by the noise that was last measured."""
        needed = self.num_needed
        if self.wants_information:  # which shifts with the estimate, and costs more than this
            needed = min(10 * needed, needed + min(100, self.course.max_iterations / 10))
        return climber.shortfall <= self._target and climber.num_averaged >= needed

    def _is_finished(self) -> bool:
        """Judges a climb that takes itself to be over, and sends it on if it is not."""
        course, is_at_top = self.course, self._verify()
        variance = noise.measure(course.replicate(), course.basis()).variance
        self.converged = is_at_top and variance / course.climber.num_averaged <= 4 * self.tolerance
        if course.is_spent:
            return True
        # The measured curvature can show noise and bias that the guess at it hid.
        if course.information is not None and self._retune():
            self.converged = False
        elif not is_at_top:
            self._target = max(self._target / 2, self.tolerance / 4)
            self._restart()
        elif not self.converged:
            course.climb([course.climber], lambda _: False, 5)
        return self.converged

    def run(self, num_starts: int) -> None:
        course, objective = self.course, self.course.objective
        objective.temper(1)
        if len(course.start) == 0:
            health.raise_if_impossible(course.replicate().verdicts)
            self.converged = True
            return
        if course.optimizer is None:
            prepare_qngp(len(course.start), objective.given.held.dtype)
        first = course.replicates = starts.first_look(objective, course.start, self.chooses_score)
        self._escapes = Escapes(course, first)
        own = course.first_climber(course.start, first)
        self.start_values = course.race([own, *course.rivals(first, num_starts - 1)])
        course.take_over()
        while True:
            if course.is_spent:
                self._escapes.regains_ground()
            elif self._retune():
                continue
            elif not self._is_precise(course.climber):
                course.climb([course.climber], self._is_precise, STEPS_BETWEEN_CHECKS)
                continue
            if self._is_finished():
                break
        course.announce("estimating the likelihood")
        if noise.pooled_log_likelihood(course.replicate().log_likelihoods)[1] > 0.1:
            course.replicate(2 * noise.NUM_REPLICATES)
