"""Ways out of the places where a climb can stall. Each says whether it moved the fit."""

import dataclasses

import numpy as np

from qngp_jax.identify import annealing, starts
from qngp_jax.identify.climber import Climber
from qngp_jax.identify.course import Course, is_settled
from qngp_jax.identify.objective import Evaluations, usable
from qngp_jax.identify.scoring import ScoringClimber

MOST_ANNEALS = 2
NUM_RIVALS = 6
SILENCE = 16.0  # the fall, in logarithm, that makes a noise level as good as zero


@dataclasses.dataclass
class Escapes:
    course: Course
    at_start: Evaluations
    best: tuple[float, np.ndarray, np.ndarray] | None = None  # a low value, its point and basis
    num_anneals: int = 0
    has_reheated: bool = False

    def regains_ground(self) -> bool:
        """Goes back to the best estimate so far if this one is clearly worse."""
        course = self.course
        values = np.nan_to_num(course.replicate().values, nan=-1e300, neginf=-1e300)
        low, high = np.quantile(values, [0.1, 0.9])
        if self.best is None:  # the one value at the start may be lucky, so it is marked down
            luck = 3 * (high - low) if low > -1e300 else np.inf
            basis = course.first_basis(course.start, self.at_start)
            self.best = self.at_start.values[0] - luck, course.start, basis
        height, point, basis = self.best
        if high < height - 10:
            course.resume_at(point, basis)
            self.best, course.information = (-np.inf, point, basis), None
            self.num_anneals = MOST_ANNEALS
            return True
        if low > height:
            self.best = low, course.estimate, course.climber.basis
        return False

    def leaves_plateau(self) -> bool:
        course = self.course
        values = usable(course.replicate()).values
        if course.optimizer is not None or not len(values):
            return False
        better = starts.off_the_plateau(
            course.objective, course.estimate, course.start, course.guessed_basis(), values
        )
        if better is not None:
            course.start_afresh(better)
        return better is not None

    def _follow(self, tempered: Climber) -> None:
        try:
            self.course.climb([tempered], is_settled, self.course.max_iterations)
        finally:
            self.course.objective.temper(1)

    def anneals(self) -> bool:
        course, objective = self.course, self.course.objective
        if course.optimizer is not None or self.num_anneals >= MOST_ANNEALS:
            return False
        if self.num_anneals:  # the same point would lead to the same place
            rivals = course.rivals(usable(course.replicate()), NUM_RIVALS)
            course.race([ScoringClimber(course.estimate, objective), *rivals])
        self.num_anneals += 1
        self._follow(annealing.Annealer(course.estimate, objective, course.max_iterations))
        course.start_afresh(course.estimate)
        return True

    def reheats(self, may_change_score: bool) -> bool:
        """Goes on from the best of this point and a reheated one, with or without the noise."""
        course, objective, point = self.course, self.course.objective, self.course.estimate
        has_fallen = annealing.vanishing_noise(objective, point, course.start, course.replicate())
        if course.optimizer is not None or self.has_reheated or not has_fallen.any():
            return False
        self.has_reheated, levels = True, np.where(has_fallen, course.start, -np.inf)
        self._follow(annealing.Reheater(point, objective, course.max_iterations, levels))
        points = [point, course.estimate]
        height = max(course.race([ScoringClimber(p, objective) for p in points]))
        winner, score = course.climber, objective.score
        if may_change_score:
            objective.switch(score="pathwise")
            silent = (np.where(has_fallen, levels - SILENCE, p) for p in points)
            if max(course.race([ScoringClimber(p, objective) for p in silent])) < height:
                objective.switch(score=score)
                course.climber = winner
        course.information = None
        course.take_over()
        return True
