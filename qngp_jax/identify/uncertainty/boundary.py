"""Walks a bounded parameter towards each of its ends, and judges by the likelihood's values.

Near a bound the unconstrained gradient vanishes, whether the likelihood rises inwards or not.
"""

from typing import NamedTuple

import numpy as np

from qngp_jax.identify.objective import Objective

STRIDE = 1.5  # in a logarithm or logit: short enough not to step over a maximum
NUM_DOUBLINGS = 6  # of the stride, which together cross the range of float64's digits
STEEP = 2.0  # a fall that ends a walk
REACH = 4 * STRIDE  # which leaves a four-hundredth of the way to a bound


class Walk(NamedTuple):
    better: np.ndarray | None  # a point that seems clearly higher
    level_end: int  # -1 or 1 if the likelihood stays level that way and falls the other; else 0


def walk(
    objective: Objective,
    point: np.ndarray,
    index: int,
    level: tuple[float, float],
    tolerance: float,
) -> Walk:
    height, noise = level
    seen: dict[float, float] = {}

    def values_at(offsets: list[float]) -> dict[float, float]:
        points = point + np.outer(offsets, np.arange(len(point)) == index)
        values = objective.heights(points)
        return dict(zip(offsets, np.where(values < np.inf, values, -np.inf), strict=True))

    def has_fallen(offset: float) -> bool:
        return seen[offset] < height - STEEP - 4 * noise

    signs = [-1, 1]
    for distance in STRIDE * 2.0 ** np.arange(NUM_DOUBLINGS):
        # Far out, rounding is all that changes, so it is only searched for a fall.
        if not signs or (len(signs) == 1 and distance > REACH):
            break
        seen |= values_at([sign * distance for sign in signs])
        for sign in [sign for sign in signs if has_fallen(sign * distance)]:
            signs.remove(sign)
            skipped = np.arange(distance / 2, distance - 0.1, STRIDE)[1:]
            seen |= values_at((sign * skipped).tolist()) if len(skipped) else {}
    top, better = max(seen.values()), None
    if top > height + tolerance / 10 + 3 * noise:
        offset = min((offset for offset in seen if seen[offset] > top - tolerance / 50), key=abs)
        better = point + offset * (np.arange(len(point)) == index)

    def is_level(sign: int) -> bool:
        values = [value for offset, value in seen.items() if 0 < sign * offset <= REACH]
        is_high = np.median(values[-3:]) > height - tolerance - 3 * noise
        return bool(is_high and values[0] > -np.inf)

    def falls(sign: int) -> bool:
        least = min(value for offset, value in seen.items() if sign * offset > 0)
        return least < height - 10 * tolerance - 4 * noise

    def doubt(sign: int) -> tuple[bool, int]:
        """Deep in a plateau both ways are level nearby, and far out either may overflow."""
        finite = [offset for offset in seen if sign * offset > 0 and seen[offset] > -np.inf]
        return any(map(has_fallen, finite)), -len(finite)

    ends = [sign for sign in (-1, 1) if is_level(sign) and falls(-sign)]
    return Walk(better, min(ends, key=doubt, default=0))
