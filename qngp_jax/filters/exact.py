"""A tracker without noise is a likelihood too, and its score is the same recursion backwards."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from qngp_jax.filters import health
from qngp_jax.filters.base import Filter, Run, Score, Term
from qngp_jax.filters.timeline import Moment, Rows
from qngp_jax.programs import loops, staging

LARGE_BELIEF = 32  # numbers, beyond which a gradient does each step again to save memory


@dataclasses.dataclass(frozen=True)
class Exact(Filter):
    """`start` and `move` also say whether the method's assumption has failed."""

    is_exact: ClassVar[bool] = True

    @property
    def tracker(self) -> Self:
        return self

    def start(self, params: Any, u: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def update(self, params: Any, belief: Any, now: Moment) -> tuple[Any, Term]:
        raise NotImplementedError

    def move(self, params: Any, belief: Any, now: Moment) -> tuple[Any, Any]:
        raise NotImplementedError

    def init(self, params: Any, u: Any, seed: Any) -> Any:
        return self.start(params, u)[0]

    def predict(self, params: Any, belief: Any, now: Moment) -> Any:
        return self.move(params, belief, now)[0]

    def _step(self, params: Any, belief: Any, now: Moment) -> tuple[tuple[Any, jax.Array], Any]:
        belief, term = self.update(params, belief, now)
        belief, is_unsound = self.move(params, belief, now)
        return (belief, term.log_likelihood), is_unsound

    @staging.program
    def forward(self, params: Any, rows: Rows) -> tuple[Any, Any, Any, Any]:
        """The last belief, whether it is unsound, and each row's term and predicted belief."""

        def step(carry: tuple[Any, Any], now: Moment) -> Any:
            (following, term), is_unsound = self._step(params, carry[0], now)
            return (following, carry[1] | is_unsound), (term, carry[0])

        first, is_unsound = self.start(params, rows.first_input)
        if rows.count is None and sum(leaf.size for leaf in jax.tree.leaves(first)) > LARGE_BELIEF:
            step = jax.checkpoint(step)
        last, outputs = loops.scan(step, (first, jnp.asarray(is_unsound)), rows.moments, rows.count)
        return *last, *outputs

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        last, is_unsound, terms, beliefs = self.forward(params, rows)
        terms, diagnostics = health.of_terms(terms)
        return Run(terms, diagnostics._replace(is_unsound=is_unsound), last, beliefs)

    @staging.program
    def _backward(self, params: Any, rows: Rows, beliefs: Any) -> Score:
        def step(pull: Any, row: tuple[Any, Moment]) -> Any:
            found, back = jax.vjp(
                lambda p, belief: self._step(p, belief, row[1])[0], params, row[0]
            )
            return back((pull, jnp.ones_like(found[1])))[::-1]

        first, pull_back = jax.vjp(lambda params: self.start(params, rows.first_input)[0], params)
        last = jax.tree.map(jnp.zeros_like, first)
        pull, by_row = loops.scan(step, last, (beliefs, rows.moments), rows.count, reverse=True)
        return Score(by_row, *pull_back(pull))

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score:
        return self._backward(params, rows, run.trail)
