"""One function of a model as the user wrote it: traced into a law, with clear errors."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from qngp_jax import _checks, _narrowing
from qngp_jax._arrays import Static
from qngp_jax.distributions import foreign
from qngp_jax.distributions.bits import abstract_key
from qngp_jax.model import laws, simulator
from qngp_jax.model.joint import Joint
from qngp_jax.model.laws import BuiltIn, Custom, Law
from qngp_jax.model.packing import outline_of
from qngp_jax.model.simulator import Simulator, is_distribution, parts_of
from qngp_jax.model.substep import SimulatorError
from qngp_jax.programs.tracing import Traced


def _is_whole(value: Any) -> bool:
    """A first state of integers has no distribution that says it is certain, as a normal can."""
    return isinstance(value, int) or getattr(getattr(value, "dtype", None), "kind", "f") in "biu"


def _remedy(error: Exception, given: dict[str, Any]) -> str:
    if "qn." in str(error):  # which names its own
        return ""
    if isinstance(error, OverflowError):
        return f"For integers beyond 2³¹, {_narrowing.ENABLE}"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "Use jax.numpy in place of numpy."
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return "Use jnp.where in place of `if`, and jax.numpy in place of math."
    if "positional argument" in str(error):
        return f"It is called with ({', '.join(given)}), and a simulator's step with (x, draw)."
    if given.get("u", ()) is None:
        return "If it uses u, pass `inputs`."
    if "string indexing" in str(error):
        return "To index by name, pass a dict or a data frame."
    return "Write it for one particle."


@dataclasses.dataclass(frozen=True)
class Source:
    """`arguments` are the shapes of what the function is called with."""

    name: str
    function: Callable[..., Any]
    static: Static
    arguments: tuple[Any, ...]
    path: tuple[Any, ...] = ()  # the keys of one part of an observation

    def _given(self, arguments: tuple[Any, ...]) -> dict[str, Any]:
        if self.name not in ("initial", "random"):
            return dict(zip("pxtuy", arguments, strict=False))
        names = "pu" if _checks.needs_more_arguments(self.function, 1) else "p"
        return dict(zip(names, arguments, strict=False))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        given = self._given(self.arguments)
        try:
            yield
        except SimulatorError as error:
            raise TypeError(f"In `{self.name}`: {error}") from error
        except (KeyError, AttributeError) as error:
            kind = type(self.static.joined(given["p"]))
            if isinstance(error, AttributeError) and type(error.obj) is not kind:
                raise
            wanted = error.name if isinstance(error, AttributeError) else error.args[0]
            known = "parameters" + " or inputs" * isinstance(given.get("u"), dict)
            known += " or the state's names" * isinstance(given.get("x"), dict)
            raise ValueError(
                f"`{self.name}` asks for {wanted!r}, which is not among the {known}. "
                "Add it to them."
            ) from error
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            if str(error).startswith((f"`{self.name}` ", f"In `{self.name}`")):
                raise
            shapes = jax.tree.map(jnp.shape, tuple(given.values()))
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"`{self.name}` fails on arguments of shapes {shapes}. "
                f"{_remedy(error, given)}\n{error}"
            ) from error

    def as_written(self, params: Any, *others: Any) -> Any:
        with self._explained():
            return self.function(*self._given((self.static.joined(params), *others)).values())

    def _call(self, *arguments: Any) -> Any:
        result = self.as_written(*arguments)
        result, parts = functools.reduce(operator.getitem, self.path, result), parts_of(result)
        if self.name == "observation":
            paths = jax.tree.leaves_with_path(result, is_leaf=is_distribution)
            is_named = all(hasattr(entry, "key") for path, _ in paths for entry in path)
            is_valid = is_named and all(hasattr(part, "log_prob") for part in parts)
        else:
            is_bare = len(parts) == 1 and parts[0] is result
            is_count = self.name == "initial" and is_bare and _is_whole(result)
            is_valid = hasattr(result, "sample") or is_count or not is_bare
        if not (parts and is_valid):
            needed = "`log_prob`" if self.name == "observation" else "`sample`"
            raise TypeError(
                f"`{self.name}` must return a distribution with {needed}, such as "
                "qn.Normal(value, scale), or a dict of them. A scale of 0.0 means no noise."
            )
        return foreign.simplified(result)

    def _draw(self, *arguments: Any) -> Any:
        draw = foreign.sample(self._call(*arguments[:-1]), arguments[-1])
        if self.name == "observation" and not isinstance(draw, jax.Array):
            raise TypeError("`observation` must draw one array, or be a dict of distributions.")
        return draw

    def _density(self, value: Any, checks_support: bool) -> Traced:
        return Traced(
            lambda *given: foreign.log_prob(self._call(*given[:-1]), given[-1], checks_support),
            (*self.arguments, value),
            self.function,
        )

    def density(
        self, shape: tuple[int, ...], own_dtype: Any = jnp.int32, is_index: bool = False
    ) -> Traced:
        """Of an observation. Its floats are made whole for a density that needs that."""

        def traced(dtype: Any) -> Traced:
            # Data may rightly lie on the edge of a support, but an index must not run over.
            checks = not jnp.issubdtype(dtype, jnp.floating)
            return self._density(jax.ShapeDtypeStruct(shape, dtype), checks)

        if is_index:
            return traced(own_dtype)
        try:
            return traced(jnp.result_type(float))
        except (TypeError, ValueError, IndexError):
            return traced(own_dtype)

    def part(self, path: tuple[Any, ...]) -> "Source":
        return dataclasses.replace(self, path=path)

    def simulated(self) -> Law:
        with self._explained():
            return simulator.traced(self._call, self.arguments, self.function)

    def _joint(self, outline: Mapping[Any, Any], is_strict: bool) -> Joint:
        paths, structure = jax.tree.flatten_with_path(outline)
        names = [tuple(entry.key for entry in path) for path, _ in paths]
        parts = tuple(self.part(name).law(is_strict) for name in names)
        return Joint(structure, parts, tuple(law.part.shape for law in parts))

    def _custom(self, methods: list[str], num_values: int | None) -> Custom:
        if "sample" not in methods:
            return Custom(None, None, None)
        draw, density = Traced(self._draw, (*self.arguments, abstract_key()), self.function), None
        try:
            if self.name == "observation":
                density = self.density(draw.results.shape, draw.results.dtype, bool(num_values))
            elif "log_prob" in methods:
                density = self._density(outline_of(draw.results), True)
        except (AttributeError, NotImplementedError):
            if self.name == "observation":
                raise
        return Custom(draw, density, num_values)

    def law(self, is_strict: bool) -> Law:
        """An observation that cannot be sampled has no density yet: its shape is the data's."""
        seen: dict[str, Any] = {}

        def arrays_of(*arguments: Any) -> dict[str, jax.Array]:
            result = self._call(*arguments)
            if isinstance(result, Simulator) or not is_distribution(result):
                seen["parts"] = jax.tree.map(lambda _: 0, result, is_leaf=is_distribution)
            elif (kind := laws.built_in_kind(result)) is None:
                methods = [name for name in ("sample", "log_prob") if hasattr(result, name)]
                seen["custom"] = methods, foreign.count_values(result)
            else:
                seen["kind"], (seen["settings"], arrays) = kind, laws.taken_apart(result)
                return arrays
            return {}

        arrays = Traced(arrays_of, self.arguments, self.function)
        if "kind" in seen:
            return BuiltIn(seen["kind"], seen["settings"], arrays, is_strict)
        if "custom" in seen:
            return self._custom(*seen["custom"])
        is_observed = self.name == "observation"
        return self._joint(seen["parts"], is_strict) if is_observed else self.simulated()
