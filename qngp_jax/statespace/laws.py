"""One function of a model, traced: what it gives for any arguments, and with which shapes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qngp_jax._arrays import Static
from qngp_jax._tracing import Traced
from qngp_jax.statespace import foreign
from qngp_jax.statespace.covariances import asymmetry
from qngp_jax.statespace.distributions import Binomial, Categorical, Gamma, Poisson, StudentT
from qngp_jax.statespace.gaussian import Gaussian, MultivariateNormal, Normal

BUILT_IN = (Normal, MultivariateNormal, StudentT, Gamma, Poisson, Binomial, Categorical)
METHODS = ("sample", "log_prob", "prob", "from_noise", "flat_factor", "whiten")
SETTINGS = ("noise_shape", "num_values", "_is_triangular")
GENERATOR = "threefry2x32"


class Part(NamedTuple):
    """What one of the model's distributions draws and offers."""

    shape: tuple[int, ...] | None  # None if it cannot be sampled
    dtype: Any
    density_shape: tuple[int, ...] | None  # None without `log_prob`
    noise_shape: tuple[int, ...] | None = None  # None unless it is Gaussian
    num_values: int | None = None  # None unless they are known to be 0 … num_values-1

    @property
    def noise_size(self) -> int | None:
        return None if self.noise_shape is None else math.prod(self.noise_shape)


def _abstract_key() -> Any:
    return jax.ShapeDtypeStruct((), jax.random.key_dtype(GENERATOR))


def _rebuilt(kind: type, settings: tuple[Any, ...], arrays: dict[str, Any]) -> Any:
    distribution: Any = object.__new__(kind)
    vars(distribution).update(settings, **arrays)
    return distribution


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A function that gives one of our own distributions."""

    kind: type
    settings: tuple[tuple[str, Any], ...]
    arrays: Traced
    is_strict: bool  # whether an asymmetric covariance gives NaN

    def __call__(self, *arguments: Any) -> Any:
        arrays = self.arrays(*arguments)
        if self.is_strict and "covariance" in arrays:
            covariance = jax.lax.stop_gradient(arrays["covariance"])
            arrays["factor"] += 0 * jnp.sqrt(-asymmetry(covariance))
        return _rebuilt(self.kind, self.settings, arrays)

    @property
    def programs(self) -> list[Traced]:
        return [self.arrays]

    @property
    def part(self) -> Part:
        return _built_in_part(self.kind, self.settings, tuple(self.arrays.results.items()))


@functools.lru_cache(maxsize=256)
def _built_in_part(kind: type, settings: tuple[Any, ...], arrays: tuple[Any, ...]) -> Part:
    def run(arrays: dict[str, Any], key: jax.Array) -> tuple[jax.Array, jax.Array]:
        distribution = _rebuilt(kind, settings, arrays)
        draw = distribution.sample(key)
        return draw, distribution.log_prob(draw)

    draw, terms = jax.eval_shape(run, dict(arrays), _abstract_key())
    known = dict(settings)
    noise_shape = known["noise_shape"] if issubclass(kind, Gaussian) else None
    return Part(draw.shape, draw.dtype, terms.shape, noise_shape, known.get("num_values"))


@dataclasses.dataclass(frozen=True)
class Custom:
    """A function that gives any other object with `sample` or `log_prob`."""

    draw: Traced | None
    density: Traced | None
    num_values: int | None

    def __call__(self, *arguments: Any) -> Any:
        return _CustomAt(self, arguments)

    @property
    def programs(self) -> list[Traced]:
        return [program for program in (self.draw, self.density) if program is not None]

    @property
    def part(self) -> Part:
        density_shape = None if self.density is None else self.density.results.shape
        if self.draw is None:
            return Part(None, None, density_shape)
        draw = self.draw.results
        return Part(draw.shape, draw.dtype, density_shape, None, self.num_values)


class _CustomAt(NamedTuple):
    law: Custom
    arguments: tuple[Any, ...]

    def sample(self, key: jax.Array) -> jax.Array:
        assert self.law.draw is not None
        if key.dtype != _abstract_key().dtype:
            key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=GENERATOR)
        return self.law.draw(*self.arguments, key)

    def log_prob(self, x: jax.Array) -> jax.Array:
        assert self.law.density is not None
        terms = self.law.density(*self.arguments, x)
        dtype = self.law.density.program.in_avals[-1].dtype
        if jnp.issubdtype(dtype, jnp.floating) or dtype == x.dtype:
            return terms
        is_whole = x.astype(dtype) == x
        return jnp.where(is_whole if terms.shape == x.shape else is_whole.all(), terms, -jnp.inf)


Law = BuiltIn | Custom


def _built_in_kind(distribution: Any) -> type | None:
    """A subclass counts if it keeps our methods."""
    for kind in type(distribution).__mro__:
        if kind in BUILT_IN:
            return kind
        if not set(vars(kind)).isdisjoint(METHODS):
            return None
    return None


def _remedy(error: Exception, arguments: tuple[Any, ...]) -> str:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "Use jax.numpy in place of numpy."
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return "Use jnp.where in place of `if`, and jax.numpy in place of math."
    if "positional argument" in str(error):
        return f"It is called with ({', '.join('pxtuy'[: len(arguments)])})."
    if len(arguments) > 3 and arguments[3] is None:
        return "If it uses u, pass `inputs`."
    if "string indexing" in str(error):
        return "To index by name, pass a dict or a data frame."
    return "Write it for one particle."


@dataclasses.dataclass(frozen=True)
class Source:
    """A function of the model as the user wrote it, and the shapes of what it is called with."""

    name: str
    function: Callable[..., Any]
    static: Static
    arguments: tuple[Any, ...]

    def _call(self, params: Any, *others: Any) -> Any:
        arguments = self.static.joined(params), *others
        try:
            distribution = self.function(*arguments)
        except (KeyError, AttributeError) as error:
            if isinstance(error, AttributeError) and error.obj is not arguments[0]:
                raise
            wanted = error.name if isinstance(error, AttributeError) else error.args[0]
            has_named_inputs = len(arguments) > 3 and isinstance(arguments[3], dict)
            known = "parameters or inputs" if has_named_inputs else "parameters"
            raise ValueError(
                f"`{self.name}` asks for {wanted!r}, which is not among the {known}. "
                "Add it to them."
            ) from error
        except (TypeError, ValueError, IndexError) as error:
            shapes = jax.tree.map(jnp.shape, (params, *others))
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"`{self.name}` fails on arguments of shapes {shapes}. "
                f"{_remedy(error, arguments)}\n{error}"
            ) from error
        needed = "log_prob" if self.name == "observation" else "sample"
        if not hasattr(distribution, needed):
            raise TypeError(
                f"`{self.name}` must return a distribution with `{needed}`, such as "
                "qn.Normal(value, scale). A scale of 0.0 means no noise."
            )
        return foreign.simplified(distribution)

    def _draw(self, *arguments: Any) -> jax.Array:
        draw = foreign.sample(self._call(*arguments[:-1]), arguments[-1])
        if not isinstance(draw, jax.Array):
            raise TypeError(f"`{self.name}` must draw one array. Stack its parts into a vector.")
        return draw

    def density(
        self, shape: tuple[int, ...], own_dtype: Any = jnp.int32, is_index: bool = False
    ) -> Traced:
        """Observations come as floats, and are made whole for a density that needs that."""

        def traced(dtype: Any) -> Traced:
            # Data may rightly lie on the edge of a support, but an index must not run over.
            checks = self.name != "observation" or not jnp.issubdtype(dtype, jnp.floating)
            return Traced(
                lambda *given: foreign.log_prob(self._call(*given[:-1]), given[-1], checks),
                (*self.arguments, jax.ShapeDtypeStruct(shape, dtype)),
                self.function,
            )

        if self.name != "observation" or is_index:
            return traced(own_dtype)
        try:
            return traced(jnp.result_type(float))
        except (TypeError, ValueError, IndexError):
            return traced(own_dtype)

    def law(self, is_strict: bool) -> Law:
        """An observation that cannot be sampled has no density yet: its shape is the data's."""
        seen: dict[str, Any] = {}

        def arrays_of(*arguments: Any) -> dict[str, jax.Array]:
            distribution = self._call(*arguments)
            seen["kind"] = _built_in_kind(distribution)
            if seen["kind"] is None:
                seen["num_values"] = foreign.count_values(distribution)
                seen["methods"] = [m for m in ("sample", "log_prob") if hasattr(distribution, m)]
                return {}
            fields = vars(distribution)
            seen["settings"] = tuple((name, fields[name]) for name in SETTINGS if name in fields)
            return {name: item for name, item in fields.items() if isinstance(item, jax.Array)}

        arrays = Traced(arrays_of, self.arguments, self.function)
        if seen["kind"] is not None:
            return BuiltIn(seen["kind"], seen["settings"], arrays, is_strict)
        if "sample" not in seen["methods"]:
            return Custom(None, None, None)
        draw, density = Traced(self._draw, (*self.arguments, _abstract_key()), self.function), None
        try:
            if "log_prob" in seen["methods"]:
                density = self.density(
                    draw.results.shape, draw.results.dtype, bool(seen["num_values"])
                )
        except (AttributeError, NotImplementedError):
            if self.name == "observation":
                raise
        return Custom(draw, density, seen["num_values"])
