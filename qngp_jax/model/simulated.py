"""The law of a traced simulator, and what its draws allow the filters to do."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions.gaussian import Reshaped
from qngp_jax.model import tilts
from qngp_jax.model.laws import Draws, Part
from qngp_jax.model.packing import outline_of
from qngp_jax.model.simulation import Simulation, Stepped
from qngp_jax.programs import kept
from qngp_jax.programs.dependence import Dependence, dependence, of_program


@dataclasses.dataclass(frozen=True)
class Simulated(Stepped):
    def __call__(self, *arguments: Any) -> Any:
        simulation = Simulation(self, *self.start(*self.unpacked(arguments)))
        return simulation.as_gaussian() if self.is_gaussian else simulation

    @property
    def outline(self) -> Any:
        return outline_of(self.step.program.results)

    @kept.fact
    def is_gaussian(self) -> bool:
        """Whether the last state is an affine function of Gaussian noise."""
        if not self.noise_size:
            return self.noise_size == 0
        noise = jax.ShapeDtypeStruct((self.num_steps, self.noise_size), jnp.result_type(float))
        (level,) = dependence(
            lambda noise, start: Simulation(self, *start).driven(noise), noise, self.start.results
        )
        return level <= Dependence.AFFINE

    @property
    def closes_over_state(self) -> bool:
        """Whether the step reads the state at the start of the interval, beside its own."""
        parts = self.start.arguments.children()
        levels = [int(i == 1) for i, part in enumerate(parts) for _ in range(part.num_leaves)]
        return any(of_program(self.start.program, levels)[: len(self.start.results[0])])

    @kept.fact
    def part(self) -> Part:
        assert self.state is not None
        shape, dtype, sites = self.state.shape, self.state.dtype, self.step.sites
        if self.is_gaussian:
            shapes = []

            def terms(start: Any) -> jax.Array:
                law = Simulation(self, *start).as_gaussian()
                shapes.append(law.noise_shape)
                # A joint density is one number, and takes long to trace.
                return jnp.zeros(()) if isinstance(law, Reshaped) else law.log_prob(law.loc)

            density_shape = jax.eval_shape(terms, self.start.results).shape
            return Part(shape, dtype, density_shape, shapes[0], diffuse=self.diffuse)
        has_counts = any(not site.can_follow and not site.part.num_values for site in sites)
        sizes, is_whole = list(map(tilts.noise_size, sites)), self.closes_over_state
        can_relax = None not in sizes and not is_whole and self.start.results[1] is not None
        draws = Draws(
            num_bytes=self.num_steps * sum(site.record_bytes for site in sites),
            is_dense=self.is_drawn is not None and all(self.is_drawn),
            has_discrete=any(not site.can_follow for site in sites),
            has_choice=any(site.can_follow and site.can_hold for site in sites),
            prefers_holding=has_counts,
            num_substeps=1 if is_whole else self.num_steps,
            noise_size=self.noise_size and self.noise_size * (self.num_steps if is_whole else 1),
            relaxed_size=sum(filter(None, sizes)) if can_relax else None,
        )
        density_shape = None if self.is_drawn is None else ()
        return Part(shape, dtype, density_shape, draws=draws, diffuse=self.diffuse)
