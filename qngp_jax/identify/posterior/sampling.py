"""Weighted draws from a density that may be known only through unbiased estimates.

A proposal is fitted to its own weighted draws, round by round. If fresh draws from it then have
weights that are too uneven, tempered sequential Monte Carlo goes the rest of the way.

References:
  Cornuet, Marin, Mira and Robert (2012), for the pooling of rounds. Vehtari and others (2024), and
  Zhang and Stephens (2009), for Pareto's k. Del Moral, Doucet and Jasra (2006), for tempering.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qngp_jax.identify.posterior.mixture import Mixture, log_sum

MOST_ROUNDS = 30
GOOD_SHARE = 0.55  # of effective draws, at which the proposal is left as it is
LEAST_SHARE = 0.08  # below which importance sampling is given up
HEAVY = 0.7  # Pareto's k, beyond which the weights' mean cannot be trusted
MOST_FOR_A_DRAW = 4  # evaluations in the last round
TAIL = 1.2  # a remoteness beyond which the proposal is drawn outwards, in proportion to it
MOST_STRESS = 1000.0
UNSTEADY = 50.0  # the error variance of a variance: 25 times that of as many normal draws
MOST_STAGES = 40
MOST_MOVES = 20  # in a stage
MIXED = 0.25  # the correlation with where they began, at which particles have moved enough


class Sample(NamedTuple):
    points: np.ndarray
    weights: np.ndarray  # which sum to one
    log_evidence: float
    log_evidence_error: float
    ess: float
    pareto_k: float
    is_tempered: bool = False
    has_covered: bool = True


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(normalised(log_weights) ** 2)) if log_weights.max() > -np.inf else 0.0


def _power_for(log_weights: np.ndarray, wanted: float, most: float = 1.0) -> float:
    """The greatest power of the weights that leaves that effective size."""
    low, high = 0.0, most
    if _effective(most * log_weights) >= wanted:
        return most
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _effective(middle * log_weights) >= wanted else (low, middle)
    return high


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the tail of the largest weights. Their variance is finite below a half."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    tail = np.sort(weights)[-count - 1 :]
    tail = tail[1:] - tail[0]
    if count < 5 or tail[count // 4] <= 0:
        return np.inf if count < 5 or tail[-1] > 0 else 0.0
    steps = np.arange(1, 31 + int(count**0.5))
    slopes = 1 / tail[-1] + (1 - np.sqrt(len(steps) / (steps - 0.5))) / (3 * tail[count // 4])
    shapes = np.log1p(-np.outer(slopes, tail)).mean(axis=1)
    slope = normalised(count * (np.log(-slopes / shapes) - shapes - 1)) @ slopes
    return float((count * np.log1p(-slope * tail).mean() + 5) / (count + 10))


def resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    places = np.searchsorted(np.cumsum(weights), (np.arange(count) + random.uniform()) / count)
    return random.permutation(np.minimum(places, np.flatnonzero(weights)[-1]))


def _squares(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the distances from the mean, in deviations."""
    values = np.where(weights[:, None] > 0, values, values[np.argmax(weights)])
    squares = (values - weights @ values) ** 2
    return np.nan_to_num(squares / (weights @ squares + 1e-300))  # a far draw can overflow


def remoteness(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return _squares(values, weights).mean(axis=1)


def _weighed(points: np.ndarray, log_weights: np.ndarray) -> Sample:
    weights, ess, count = normalised(log_weights), _effective(log_weights), len(points)
    error, k = np.sqrt(max(1 / ess - 1 / count, 0)), pareto_k(weights)
    return Sample(points, weights, float(log_sum(log_weights) - np.log(count)), error, ess, k)


@dataclasses.dataclass
class Sampler:
    log_density: Callable[[np.ndarray], np.ndarray]
    random: np.random.Generator
    announce: Callable[[str], None]
    values_of: Callable[[np.ndarray], np.ndarray] = np.asarray  # whose moments are wanted
    latest: Sample | None = None  # for an interrupt

    def _adapted(self, proposal: Mixture) -> Mixture:
        size = proposal.centres.shape[1]
        count, rounds, best, num_idle = max(200, 4 * size * (size + 4)), [], 0.0, 0
        for _ in range(MOST_ROUNDS):
            fresh = proposal.draw(self.random, count)
            rounds.append((fresh, self.log_density(fresh), proposal))
            points, values = (np.concatenate([own[i] for own in rounds]) for i in (0, 1))
            if np.isfinite(values).sum() < 2 * size + 5:
                proposal = proposal._replace(roots=2 * proposal.roots)
                continue
            each = np.array([own[2].log_density(points) for own in rounds])
            log_weights = values - log_sum(each) + np.log(len(rounds))
            self.latest = _weighed(points, log_weights)._replace(has_covered=False)
            power = _power_for(log_weights, min(count / 5, np.isfinite(values).sum() / 2))
            # A long tail holds little mass but much of the variance, so it gets more draws.
            distances = remoteness(self.values_of(points), normalised(power * log_weights))
            stress = np.log(np.clip(distances / TAIL, 1, MOST_STRESS))
            share = _effective(rounds[-1][1] - each[-1, -count:] + stress[-count:]) / count
            proposal = Mixture.fitted(points, normalised(power * log_weights + stress), self.random)
            num_idle = 0 if power < 1 or share > 1.1 * best else num_idle + 1
            best = max(best, share)
            if (share > GOOD_SHARE and len(rounds) > 1) or num_idle >= 3:
                break
        return proposal

    def _moved(self, state: list[np.ndarray], first: Mixture, power: float) -> float:
        """Metropolis steps, in place. Gives the greatest correlation with where they began."""
        points, ratios = state  # the latter of the density to the first proposal's
        begun, (count, size), scale = points.copy(), points.shape, 1.0
        for turn in range(MOST_MOVES):
            if turn % 2 == 0:
                fitted = Mixture.fitted(points, np.full(count, 1 / count), self.random)
                new = fitted.draw(self.random, count)
                odds = fitted.log_density(points) - fitted.log_density(new)
            else:  # along the difference of two others, which follows the density's own shape
                a, b = (points[self.random.permutation(count)] for _ in range(2))
                lengths = scale * np.exp(self.random.normal(size=(count, 1))) / np.sqrt(size)
                new, odds = points + lengths * (a - b), 0
            new_ratios = self.log_density(new) - (heights := first.log_density(new))
            odds += heights - first.log_density(points) + power * (new_ratios - ratios)
            moves = np.log(self.random.uniform(size=count)) < odds
            points[moves], ratios[moves] = new[moves], new_ratios[moves]
            scale *= np.exp(2 * (moves.mean() - 0.25)) if turn % 2 else 1
            ranks = [own.argsort(axis=0).argsort(axis=0) / count - 0.5 for own in (begun, points)]
            if (correlation := 12 * np.mean(ranks[0] * ranks[1], axis=0).max()) < MIXED:
                break
        return max(float(correlation), 0)

    def _tempered(
        self, proposal: Mixture, points: np.ndarray, ratios: np.ndarray, count: int
    ) -> Sample:
        power, evidence, variance, worst = 0.0, 0.0, 0.0, 0.0
        for _ in range(MOST_STAGES):
            step = _power_for(ratios, np.isfinite(ratios).sum() / 2, 1 - power)
            found, is_last = _weighed(points, step * ratios), step == 1 - power
            power, evidence = power + step, evidence + found.log_evidence
            chosen = resampled(found.weights, count, self.random)
            points, ratios = state = [points[chosen], ratios[chosen]]
            correlation = min(self._moved(state, proposal, power), 0.99)
            spoilt, worst = (1 + correlation) / (1 - correlation), max(worst, correlation)
            variance += found.log_evidence_error**2 * spoilt
            if is_last:
                break
        sizes = np.sqrt(variance), count / spoilt, np.nan
        has_covered = is_last and worst < 2 * MIXED
        return Sample(points, np.full(count, 1 / count), evidence, *sizes, True, has_covered)

    def run(self, proposal: Mixture, num_draws: int) -> Sample | None:
        """None if it finds no point that has any density."""
        self.announce("fitting a proposal")
        proposal = self._adapted(proposal)
        if self.latest is None:
            return None
        self.announce("drawing")
        wanted = max(num_draws, 500)
        points, log_weights = np.zeros((0, proposal.centres.shape[1])), np.zeros(0)
        while len(points) < MOST_FOR_A_DRAW * wanted:
            fresh = proposal.draw(self.random, max(wanted // 8, 250))
            ratios = self.log_density(fresh) - proposal.log_density(fresh)
            points, log_weights = np.vstack([points, fresh]), np.append(log_weights, ratios)
            if log_weights.max() == -np.inf:
                return self.latest
            found = _weighed(points, log_weights)
            self.latest = found._replace(has_covered=False)
            is_hopeless = len(points) >= wanted and found.ess < LEAST_SHARE * len(points)
            squares = _squares(self.values_of(points), found.weights)
            is_steady = np.max(found.weights**2 @ (squares - 1) ** 2) < UNSTEADY / wanted
            if is_hopeless or (found.ess >= wanted and found.pareto_k < HEAVY and is_steady):
                break
        # Where no weight is more than a few times the mean, the tail's shape says nothing.
        is_tame = found.pareto_k < HEAVY or found.weights.max() < 5 / wanted
        if is_tame and found.ess >= LEAST_SHARE * len(points):
            return found
        self.announce("tempering")
        return self._tempered(proposal, points, log_weights, wanted)._replace(
            pareto_k=found.pareto_k
        )
