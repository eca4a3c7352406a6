"""Random effects: parameters that are drawn once for each series."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax.distributions import foreign, gaussian
from qngp_jax.model.packing import Packing, outline_of
from qngp_jax.model.source import Source
from qngp_jax.programs.tracing import Traced


@dataclasses.dataclass(frozen=True)
class Effects:
    law: Traced  # from (p, u) to the flat effects' mean, and the factor of their covariance
    packing: Packing

    @classmethod
    def of(cls, source: Source) -> "Effects":
        if not isinstance(source.arguments[0], dict) or source.static.structure is not None:
            raise TypeError("With `random`, `params` must be a dict of numbers and arrays.")
        outline: dict[str, Any] = {}

        def moments(*arguments: Any) -> tuple[jax.Array, jax.Array]:
            given = source.as_written(*arguments)
            if not isinstance(given, dict) or not given:
                raise TypeError('`random` must return a dict, such as {"b": qn.Normal(0, p["s"])}.')
            laws = {name: foreign.simplified(given[name]) for name in sorted(given)}
            for name, law in laws.items():
                if not isinstance(law, gaussian.Gaussian) or isinstance(law, gaussian.Diffuse):
                    raise TypeError(
                        f"`random` gives a {type(law).__name__} for {name!r}. Use qn.Normal or "
                        "qn.MultivariateNormal, and transform the effect in the model, as with "
                        "jnp.exp for a positive one."
                    )
                outline[name] = outline_of(law.loc.astype(float))
            joint = gaussian.joined(list(laws.values()))
            return joint.loc, joint.flat_factor().astype(float)

        law = Traced(moments, source.arguments, source.function)
        return cls(law, Packing.of(outline, is_plain=False))

    @property
    def size(self) -> int:
        """Of their standard normal noise."""
        return self.law.results[1].shape[1]

    def at(self, params: Any, u: Any, noise: Any = None) -> dict[str, jax.Array]:
        """Without noise, their means."""
        mean, factor = self.law(params, u)
        return self.packing.split(
            mean if noise is None else mean + jnp.sum(factor * noise[None], 1)
        )
