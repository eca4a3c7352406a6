"""Iterated filtering: a search that needs no score, since the particles carry the parameters.

References:
  Ionides, Nguyen, Atchadé, Stoev and King (2015).
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from qngp_jax.filters import noise, ragged
from qngp_jax.identify.parameterisation import Parameterisation, bound
from qngp_jax.identify.state import FitState
from qngp_jax.programs import staging

WANDER = 0.4  # of a logarithm or logit, over all the rows of the first pass
COOLING = 0.1  # of that, by the last pass
NUM_PASSES = 60
NUM_AVERAGED = 15


@dataclasses.dataclass(frozen=True)
class _Decoder:
    layout: Parameterisation

    def __call__(self, row: jax.Array, held: jax.Array) -> object:
        """`held` is NaN for an element that moves."""
        moved = bound(row, *self.layout.bounds, jnp)
        return self.layout.to_tree(jnp.where(jnp.isnan(held), moved, held))


def searched(state: FitState) -> np.ndarray:
    """A better point than the estimate. Elements that are tied to others stay where they are."""
    objective, point = state.objective, state.estimate.copy()
    problem, each, ledger = objective.problem, ragged.by_series(objective.groups), objective.ledger
    layout, count = problem.parameterisation, objective.estimator.filter.num_particles
    places = np.flatnonzero(layout.is_separate)
    index, held = np.array(layout.free)[places], layout.to_values(point, problem.held)
    held[index], swarm, steps = np.nan, np.zeros((count, len(held))), np.zeros((2, len(held)))
    swarm[:, index] = point[places]
    sizes = np.where(layout.is_bounded, 1, np.abs(point) / 2 + 0.1 * (point == 0))[places]
    # What acts on the first state alone would only drift in the later rows.
    seen = state.measured.usable()
    is_early = seen.scores.any(axis=(0, 1)) & ~seen.acts_later.any(axis=0)
    steps[1, index] = WANDER * sizes * ~is_early[places] / max(objective.num_steps, 16) ** 0.5
    steps[0, index] = WANDER * sizes * is_early[places] / len(each) ** 0.5
    decode, means = _Decoder(dataclasses.replace(layout, free=())), []
    ledger.announce("searching by iterated filtering")
    for share in COOLING ** np.linspace(0, 1, NUM_PASSES):
        ledger.check_time()
        seed = noise.varied(problem.seed, ledger.fresh_draws(1)[0])
        with staging.on_host():
            for i, rows in enumerate(each):
                given = (np.asarray(own, problem.dtype) for own in (swarm, held, share * steps))
                swarm = objective.estimator.filter.carried(
                    *given, rows, noise.varied(seed, 0, i), decode
                )
        ledger.count(1)
        means.append(np.mean(np.asarray(swarm, float)[:, index], axis=0))
    point[places] = np.mean(means[-NUM_AVERAGED:], axis=0)
    return point
