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
    is_differentiable: ClassVar[bool] = True

    @property
    def tracker(self) -> Self:
        return self

    def start(self, params: Any, u: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def update(self, params: Any, belief: Any, now: Moment) -> tuple[Any, Term]:
        raise NotImplementedError

    def move(self, params: Any, belief: Any, now: Moment) -> tuple[Any, Any]:
        raise NotImplementedError

    def is_undetermined(self, belief: Any) -> Any:
        return False

    def init(self, params: Any, u: Any, seed: Any) -> Any:
        return self.start(params, u)[0]

    def predict(self, params: Any, belief: Any, now: Moment) -> Any:
        return self.move(params, belief, now)[0]

    def rotation(self, params: Any, belief: Any, now: Moment) -> Any:
        """A part of `move` that first derivatives may take as constant, and so need not repeat."""
        return None

    @staging.program
    def forward(self, params: Any, rows: Rows) -> tuple[Any, ...]:
        """The last belief, its two faults, and the fields of a `Run` that have rows."""

        def step(carry: tuple[Any, Any], now: Moment) -> Any:
            belief, term = self.update(params, carry[0], now)
            rotation = None if rows.count is None else self.rotation(params, belief, now)
            belief, is_unsound = self.move(params, belief, now._replace(rotation=rotation))
            found = term.log_likelihood, carry[0], term.residuals, rotation
            return (belief, carry[1] | is_unsound), found

        first, is_unsound = self.start(params, rows.first_input)
        if rows.count is None and sum(leaf.size for leaf in jax.tree.leaves(first)) > LARGE_BELIEF:
            step = jax.checkpoint(step)
        last, outputs = loops.scan(step, (first, jnp.asarray(is_unsound)), rows.moments, rows.count)
        return *last, self.is_undetermined(last[0]), *outputs

    def run(
        self, params: Any, rows: Rows, seed: Any, warm: Any, scored: bool, audited: bool
    ) -> Run:
        last, is_unsound, is_undetermined, terms, beliefs, *others = self.forward(params, rows)
        terms, diagnostics = health.of_terms(terms)
        diagnostics = diagnostics._replace(is_unsound=is_unsound, is_undetermined=is_undetermined)
        return Run(terms, diagnostics, last, beliefs, None, *others)

    @staging.program
    def _backward(self, params: Any, rows: Rows, beliefs: Any) -> Score:
        def step(pull: Any, row: tuple[Any, Moment]) -> Any:
            def both(params: Any, belief: Any) -> tuple[Any, jax.Array]:
                belief, term = self.update(params, belief, row[1])
                return self.move(params, belief, row[1])[0], term.log_likelihood

            found, back = jax.vjp(both, params, row[0])
            return back((pull, jnp.ones_like(found[1])))[::-1]

        first, pull_back = jax.vjp(lambda params: self.start(params, rows.first_input)[0], params)
        last = jax.tree.map(jnp.zeros_like, first)
        pull, by_row = loops.scan(step, last, (beliefs, rows.moments), rows.count, reverse=True)
        return Score(by_row, *pull_back(pull))

    def score(self, params: Any, rows: Rows, run: Run, by_row: bool) -> Score:
        return self._backward(params, rows.having(rotation=run.rotations), run.trail)
