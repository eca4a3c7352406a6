"""One function of a model, traced: what it gives for any arguments, and with which shapes."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from qngp_jax.distributions import families
from qngp_jax.distributions.bits import abstract_key, own_key
from qngp_jax.distributions.covariances import asymmetry
from qngp_jax.distributions.gaussian import Diffuse, Gaussian, MultivariateNormal, Normal
from qngp_jax.model.packing import Packing, outline_of
from qngp_jax.programs.tracing import Traced

BUILT_IN = (
    Normal,
    Diffuse,
    MultivariateNormal,
    families.StudentT,
    families.Gamma,
    families.Poisson,
    families.Binomial,
    families.NegativeBinomial,
    families.Multinomial,
    families.Categorical,
)
METHODS = ("sample", "log_prob", "prob", "from_noise", "flat_factor", "whiten")
SETTINGS = ("noise_shape", "num_values", "_is_triangular")


class Draws(NamedTuple):
    """What is known of a law whose single draws can be replayed."""

    num_bytes: int  # of one particle's records
    is_dense: bool  # each leaf is a draw with a density
    has_discrete: bool
    has_choice: bool  # some draw can be either followed or held
    prefers_holding: bool  # the noise of counts would swamp the slope of what drives them
    num_substeps: int  # as a guide sees it
    noise_size: int | None  # of each, if every draw is Gaussian
    relaxed_size: int | None  # likewise, if every draw resembles a Gaussian


class Part(NamedTuple):
    """What one of the model's distributions draws and offers."""

    shape: tuple[int, ...] | None  # None if it cannot be sampled
    dtype: Any
    density_shape: tuple[int, ...] | None  # None without `log_prob`
    noise_shape: tuple[int, ...] | None = None  # None unless it is Gaussian
    num_values: int | None = None  # None unless they are known to be 0 … num_values-1
    draws: Draws | None = None
    diffuse: tuple[bool, ...] = ()  # for each element of the normal noise, if any is qn.Diffuse

    @property
    def noise_size(self) -> int | None:
        return None if self.noise_shape is None else math.prod(self.noise_shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Law:
    """Takes (p, u), (p, x, t, u) or (p, x, t, u, y), with x and y packed, to a distribution."""

    state: Packing | None = None
    observed: Packing | None = None

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError

    @property
    def part(self) -> Part:
        raise NotImplementedError

    @property
    def outline(self) -> Any:
        """The shapes and dtypes of a draw, before it is packed."""
        return jax.ShapeDtypeStruct(self.part.shape, self.part.dtype)

    @property
    def programs(self) -> list[Traced]:
        """Those that take its arguments. There are none while some are still to be traced."""
        return [item for item in vars(self).values() if isinstance(item, Traced)]

    def packed(self, state: Packing, observed: Packing | None = None) -> Self:
        return dataclasses.replace(self, state=state, observed=observed)

    def unpacked(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if self.state is None or len(arguments) < 4:
            return arguments
        params, x, t, u, *y = arguments
        return (
            params,
            self.state.unpack(x),
            t,
            u,
            *(map(self.observed.split, y) if self.observed else y),
        )


def rebuilt(kind: type, settings: tuple[Any, ...], arrays: dict[str, Any]) -> Any:
    distribution: Any = object.__new__(kind)
    vars(distribution).update(settings, **arrays)
    return distribution


@dataclasses.dataclass(frozen=True)
class BuiltIn(Law):
    """A function that gives one of our own distributions."""

    kind: type
    settings: tuple[tuple[str, Any], ...]
    arrays: Traced
    is_strict: bool  # whether an asymmetric covariance gives NaN

    def __call__(self, *arguments: Any) -> Any:
        arrays = self.arrays(*self.unpacked(arguments))
        if self.is_strict and "covariance" in arrays:
            covariance = jax.lax.stop_gradient(arrays["covariance"])
            arrays["factor"] += 0 * jnp.sqrt(-asymmetry(covariance))
        return rebuilt(self.kind, self.settings, arrays)

    @property
    def part(self) -> Part:
        return built_in_part(self.kind, self.settings, tuple(self.arrays.results.items()))


@functools.lru_cache(maxsize=256)
def built_in_part(kind: type, settings: tuple[Any, ...], arrays: tuple[Any, ...]) -> Part:
    def run(arrays: dict[str, Any], key: jax.Array) -> tuple[jax.Array, jax.Array]:
        distribution = rebuilt(kind, settings, arrays)
        draw = distribution.sample(key)
        return draw, distribution.log_prob(draw)

    draw, terms = jax.eval_shape(run, dict(arrays), abstract_key())
    known = dict(settings)
    noise_shape = known["noise_shape"] if issubclass(kind, Gaussian) else None
    part = Part(draw.shape, draw.dtype, terms.shape, noise_shape, known.get("num_values"))
    return part._replace(diffuse=(True,) * draw.size * (kind is Diffuse))


@dataclasses.dataclass(frozen=True)
class Custom(Law):
    """A function that gives any other object with `sample` or `log_prob`."""

    draw: Traced | None
    density: Traced | None
    num_values: int | None

    def __call__(self, *arguments: Any) -> Any:
        return _CustomAt(self, self.unpacked(arguments))

    @property
    def outline(self) -> Any:
        return self.draw and outline_of(self.draw.results)

    @property
    def packs(self) -> Packing | None:
        """How its draws are packed, if they are pytrees."""
        return None if isinstance(self.outline, jax.ShapeDtypeStruct | None) else self.state

    @property
    def part(self) -> Part:
        density_shape = None if self.density is None else self.density.results.shape
        if self.draw is None:
            return Part(None, None, density_shape)
        draw = self.packs or self.draw.results
        return Part(draw.shape, draw.dtype, density_shape, None, self.num_values)


class _CustomAt(NamedTuple):
    law: Custom
    arguments: tuple[Any, ...]

    def sample(self, key: jax.Array) -> jax.Array:
        assert self.law.draw is not None
        draw = self.law.draw(*self.arguments, own_key(key))
        return self.law.packs.pack(draw) if self.law.packs else draw

    def log_prob(self, x: jax.Array) -> jax.Array:
        assert self.law.density is not None
        if self.law.packs:
            return self.law.density(*self.arguments, self.law.packs.unpack(x))
        terms = self.law.density(*self.arguments, x)
        dtype = self.law.density.program.in_avals[-1].dtype
        if jnp.issubdtype(dtype, jnp.floating) or dtype == x.dtype:
            return terms
        is_whole = x.astype(dtype) == x
        return jnp.where(is_whole if terms.shape == x.shape else is_whole.all(), terms, -jnp.inf)


def built_in_kind(distribution: Any) -> type | None:
    """A subclass counts if it keeps our methods."""
    for kind in type(distribution).__mro__:
        if kind in BUILT_IN:
            return kind
        if not set(vars(kind)).isdisjoint(METHODS):
            return None
    return None


def taken_apart(distribution: Any) -> tuple[tuple[Any, ...], dict[str, jax.Array]]:
    """The settings and arrays from which one of our distributions is `rebuilt`."""
    fields = vars(distribution)
    settings = tuple((name, fields[name]) for name in SETTINGS if name in fields)
    return settings, {name: item for name, item in fields.items() if isinstance(item, jax.Array)}
