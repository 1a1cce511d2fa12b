"""Record what a user's function computes at this moment, whatever JAX remembers of it or the user edits afterwards."""

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import dtypes as jax_dtypes
from jax.extend.core import Literal, Primitive
from jax.sharding import AbstractMesh, Mesh

Shape = tuple[int, ...]

_LINEAR = {"add", "sub", "neg", "reduce_sum", "slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate"}
_LINEAR_IN_THE_FIRST = {"div", "dynamic_slice", "gather"}

# JAX knows a jitted function or a loop's body by its identity, and would not see a global that has changed.
# Its caches miss under each new value of this context.
_moment = jax.make_user_context(None)
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class Snapshot:
    """A function of real arrays that no longer calls the user's Python, except through callbacks."""

    values: Any  # A closed jaxpr
    with_slopes: Any  # The same with a directional derivative, since a custom rule may hold numbers of its own

    @classmethod
    def of(cls, function: Callable[..., jax.Array], shapes: Sequence[Shape]) -> "Snapshot":
        examples = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
        values = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
        recorded = cls(values, None)
        return cls(values, jax.make_jaxpr(lambda *arguments: jax.jvp(recorded, arguments, arguments))(*examples))

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self.values.jaxpr, self.values.consts, *arguments)[0]

    @cached_property
    def digest(self) -> str:
        """Equal for functions that compute the same, unless they are `opaque`."""
        digest = hashlib.sha256(str(self.with_slopes).encode())
        for constant in constants_in(self.with_slopes):
            digest.update(constant.tobytes())
        return digest.hexdigest()

    def key(self, *rest: Any) -> Any:
        """For a `Compiled` function of this one and of the rest."""
        return None if self.opaque else (self.digest, *rest)

    @property
    def opaque(self) -> bool:
        """Whether it calls something that the trace only names, such as a callback or another library's primitive."""
        return any(
            equation.primitive.name == "ffi_call"
            or equation.primitive not in _primitives_of_jax()
            or any(map(_is_code, equation.params.values()))
            for equation in operations_in(self.with_slopes)
            if equation.primitive.name != "custom_jvp_call"  # Its rule has been traced.
        )

    def holds_the_numbers_of(self, other: "Snapshot") -> bool:
        """And its operations. Unlike the digest, this ignores names, which for a callback may hold an address."""
        ours, theirs = (
            (
                [equation.primitive.name for equation in operations_in(each.values)],
                [constant.tobytes() for constant in constants_in(each.values)],
            )
            for each in (self, other)
        )
        return ours == theirs

    def reads(self, argument: int) -> bool:
        jaxpr = self.values.jaxpr
        read = [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]
        return any(name is jaxpr.invars[argument] for name in read)

    def is_affine_in(self, argument: int) -> bool:
        """Whether that argument passes through linear operations alone. A False may be too cautious."""
        varying = {self.values.jaxpr.invars[argument]}
        for equation in self.values.jaxpr.eqns:
            name, operands = (
                equation.primitive.name,
                [not isinstance(each, Literal) and each in varying for each in equation.invars],
            )
            if any(operands):
                scales = name in ("mul", "dot_general") and not all(operands)
                if not (name in _LINEAR or scales or (name in _LINEAR_IN_THE_FIRST and not any(operands[1:]))):
                    return False
                varying.update(equation.outvars)
        return True


@contextmanager
def afresh() -> Iterator[None]:
    """Within this, tracing reuses no earlier trace, and copies every numpy array as it is now.

    JAX otherwise keeps a reference to an array of the right type, and for the others reuses an earlier conversion for
    as long as anything holds it. No public setting turns that off, so its converter is wrapped meanwhile.
    """
    copies: dict[int, np.ndarray] = {}
    tracing_thread = threading.get_ident()

    def copying(value: Any) -> Any:
        if isinstance(value, np.ndarray) and threading.get_ident() == tracing_thread and not hasattr(value, "aval"):
            kept = copies.get(id(value))
            if kept is None or kept.dtype != value.dtype or not np.array_equal(kept, value):
                kept = copies[id(value)] = value.copy()
            value = kept
        return convert(value)

    with _one_at_a_time, _moment(object()):
        convert, jax_dtypes.canonicalize_value = jax_dtypes.canonicalize_value, copying  # type: ignore
        try:
            yield
        finally:
            jax_dtypes.canonicalize_value = convert


def operations_in(traced: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for part in _jaxprs_in(traced):
        yield from getattr(part, "jaxpr", part).eqns


def constants_in(traced: Any) -> Iterator[np.ndarray]:
    """All the numbers that a jaxpr holds, at any depth. Its text leaves out arrays."""
    for part in _jaxprs_in(traced):
        jaxpr = getattr(part, "jaxpr", part)
        operands = [*jaxpr.outvars, *(name for equation in jaxpr.eqns for name in equation.invars)]
        for constant in (*getattr(part, "consts", ()), *(each.val for each in operands if isinstance(each, Literal))):
            if isinstance(constant, jax.core.Tracer):  # It has no value yet, so it is known by its identity.
                constant = id(constant)
            keyed = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(constant) if keyed else constant)


def _jaxprs_in(part: Any) -> Iterator[Any]:
    if isinstance(part, tuple | list):
        for each in part:
            yield from _jaxprs_in(each)
    elif hasattr(part, "eqns"):
        yield part
        yield from _jaxprs_in([list(equation.params.values()) for equation in part.eqns])


@cache
def _primitives_of_jax() -> set[Primitive]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
    return {each for module in modules for each in vars(module).values() if issubclass(type(each), Primitive)}


def _is_code(parameter: Any) -> bool:
    return callable(parameter) and not isinstance(parameter, type | Mesh | AbstractMesh)
