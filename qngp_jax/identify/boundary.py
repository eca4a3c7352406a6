"""Walks a bounded parameter towards each of its ends, and judges by the likelihood's values.

Near a bound the unconstrained gradient vanishes, whether the likelihood rises inwards or not.
"""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify import monte_carlo, thresholds
from qngp_jax.identify.objective import Evaluations, Objective

REACH = 4 * thresholds.STRIDE  # which leaves a four-hundredth of the way to a bound


class Walk(NamedTuple):
    better: np.ndarray | None  # a point that is clearly higher
    level_end: int  # -1 or 1 if the likelihood stays level that way and falls the other; else 0


def walk(
    objective: Objective, point: np.ndarray, index: int, here: Evaluations, tolerance: float
) -> Walk:
    height, noise = monte_carlo.level(here)
    seen: dict[float, float] = {}

    def values_at(offsets: list[float]) -> dict[float, float]:
        points = point + np.outer(offsets, np.arange(len(point)) == index)
        values = objective(points).values
        return dict(zip(offsets, np.where(values < np.inf, values, -np.inf), strict=True))

    def has_fallen(offset: float) -> bool:
        return seen[offset] < height - thresholds.STEEP - 4 * noise

    signs = [-1, 1]
    for distance in thresholds.STRIDE * 2.0 ** np.arange(thresholds.NUM_DOUBLINGS):
        # Far out, rounding is all that changes, so it is only searched for a fall.
        if not signs or (len(signs) == 1 and distance > REACH):
            break
        seen |= values_at([sign * distance for sign in signs])
        for sign in [sign for sign in signs if has_fallen(sign * distance)]:
            signs.remove(sign)
            skipped = np.arange(distance / 2, distance - 0.1, thresholds.STRIDE)[1:]
            seen |= values_at((sign * skipped).tolist()) if len(skipped) else {}
    top = max(seen.values())
    if top > height + tolerance / 10 + 3 * noise:
        offset = min((offset for offset in seen if seen[offset] > top - tolerance / 50), key=abs)
        if values_at([offset])[offset] > height + tolerance / 20 + 3 * noise:
            return Walk(point + offset * (np.arange(len(point)) == index), 0)

    def is_level(sign: int) -> bool:
        values = [value for offset, value in seen.items() if 0 < sign * offset <= REACH]
        is_high = np.median(values[-3:]) > height - tolerance - 3 * noise
        return bool(is_high) and values[0] > -np.inf

    def falls(sign: int) -> bool:
        least = min(value for offset, value in seen.items() if sign * offset > 0)
        return least < height - 10 * tolerance - 4 * noise

    def doubt(sign: int) -> tuple[bool, int]:
        """Deep in a plateau both ways are level nearby, and far out either may overflow."""
        finite = [offset for offset in seen if sign * offset > 0 and seen[offset] > -np.inf]
        return any(map(has_fallen, finite)), -len(finite)

    ends = [sign for sign in (-1, 1) if is_level(sign) and falls(-sign)]
    return Walk(None, min(ends, key=doubt, default=0))
