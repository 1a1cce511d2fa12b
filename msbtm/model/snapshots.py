"""Record what a user's function computes at this moment, whatever JAX remembers of it or the user edits afterwards."""

import gc
import hashlib
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive, primitives
from jax.sharding import AbstractMesh, Mesh

from msbtm.errors import AccuracyWarning

Shape = tuple[int, ...]

_LINEAR = {"add", "sub", "neg", "reduce_sum", "slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate"}
_LINEAR_IN_THE_FIRST = {"div", "dynamic_slice", "gather"}

# A jaxpr's text says all that these primitives compute. JAX exports all but the few that are named here.
_EXPORTED = {
    each
    for module in (primitives, jax.lax, jax.lax.linalg)
    for each in vars(module).values()
    if isinstance(each, Primitive)
}
_NOT_EXPORTED = {"platform_index", "empty", "reshard", "geqrf", "geqp3", "random_wrap", "random_unwrap"}

# JAX finds the trace of a jitted function or of a loop's body by the function's identity, and so would miss a global
# that has changed. This context is part of the key of those caches, so under a new value everything is traced again.
_moment = jax.make_user_context(None)
_HELD_ARRAY = (
    "The problem reads a numpy array that a custom derivative rule, or a jaxpr that you keep, also holds. "
    "JAX may then miss edits that are made to it in place. Let the problem read jnp.asarray(array.copy()), "
    "made outside its functions."
)


@dataclass(frozen=True)
class Recording:
    """A traced function of real arrays. It no longer calls the user's Python, except through callbacks."""

    values: Any  # The function, as a closed jaxpr
    with_slopes: Any  # Its directional derivative too, since a custom derivative rule may hold numbers of its own

    @classmethod
    def of(cls, function: Callable[..., jax.Array], shapes: Sequence[Shape]) -> "Recording":
        """Trace a function whose arrays nobody will edit."""
        values = traced(function, shapes)
        return cls(values, traced(lambda *arguments: jax.jvp(cls(values, None), arguments, arguments), shapes))

    @classmethod
    def of_users(cls, function: Callable[..., jax.Array], shapes: Sequence[Shape]) -> "Recording":
        """Trace a function with its globals and arrays as they are now, and keep copies of the arrays.

        JAX converts a float64 array to float32 once, and reuses that conversion for as long as any trace holds it,
        even after the array has been edited. So a conversion that something else holds may be out of date. JAX's
        caches are then cleared, which makes the user's own jitted functions let go of it, and the trace is redone.
        """

        def record() -> tuple[Recording, list[weakref.ref]]:
            with _moment(object()):
                recording = cls.of(function, shapes)
            return recording, _copy_arrays([recording.values, recording.with_slopes])

        recording, conversions = record()
        # Inside another recording, that trace may be the holder. It makes this check itself when it ends.
        if _moment.value or not _any_alive(conversions):
            return recording
        del recording
        jax.clear_caches()
        gc.collect()
        if _any_alive(conversions):
            warnings.warn(_HELD_ARRAY, AccuracyWarning, stacklevel=1)
        return record()[0]

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self.values.jaxpr, self.values.consts, *arguments)[0]

    @cached_property
    def digest(self) -> str:
        """A hash that is equal for functions that compute the same. For an `opaque` function it proves nothing."""
        digest = hashlib.sha256(str(self.with_slopes).encode())
        for constant in constants_in(self.with_slopes):
            digest.update(constant.tobytes())
        return digest.hexdigest()

    def key(self, *rest: Any) -> Any:
        """The key of a `Compiled` program that depends on this function and on `rest`, or None if it is `opaque`."""
        return None if self.opaque else (self.digest, *rest)

    @property
    def opaque(self) -> bool:
        """Whether it calls something that the trace only names, such as a callback or another library's primitive."""
        return any(
            not (equation.primitive in _EXPORTED or equation.primitive.name in _NOT_EXPORTED)
            or any(map(_is_code, equation.params.values()))
            for equation in operations_in(self.with_slopes)
            if equation.primitive.name != "custom_jvp_call"  # Its rule has been traced.
        )

    def holds_the_numbers_of(self, other: "Recording") -> bool:
        """Whether both have the same operations and numbers.

        Unlike the digest, this ignores the names of callbacks, which may hold an address in memory.
        """
        ours, theirs = (
            (
                [equation.primitive.name for equation in operations_in(each.values)],
                [constant.tobytes() for constant in constants_in(each.values)],
            )
            for each in (self, other)
        )
        return ours == theirs

    def reads(self, argument: int) -> bool:
        """Whether the function uses the argument at this position."""
        return any(name is self.values.jaxpr.invars[argument] for name in _operands(self.values))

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


def traced(function: Callable[..., Any], shapes: Sequence[Shape]) -> Any:
    """The closed jaxpr of a function of real arrays with these shapes."""
    examples = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    # The lambda is new each time, so JAX neither finds an earlier trace of it nor keeps this one.
    return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)


def operations_in(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for part in _jaxprs_in(jaxpr):
        yield from part.eqns


def constants_in(jaxpr: Any) -> Iterator[np.ndarray]:
    """All the numbers that a jaxpr holds, at any depth. Its text leaves out the values of arrays."""
    for part in _jaxprs_in(jaxpr):
        for constant in (*getattr(part, "consts", ()), *(each.val for each in _literals(part))):
            if isinstance(constant, jax.core.Tracer):  # A tracer has no value yet, so its identity stands for it.
                constant = id(constant)
            keyed = jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
            yield np.asarray(jax.random.key_data(constant) if keyed else constant)


def _copy_arrays(jaxprs: list[Any]) -> list[weakref.ref]:
    """Replace each numpy array in these jaxprs by a copy. Returns weak references to those that may be a user's.

    The jaxprs are changed in place, because JAX's caches hold the inner ones and must let go of the originals too.
    The copies are read-only, which tells them from a user's arrays when one recording is traced inside another.
    """
    originals = []

    def copied(constant: Any) -> Any:
        if isinstance(constant, np.ndarray):
            if constant.ndim and constant.flags.writeable:
                originals.append(weakref.ref(constant))
            constant = constant.copy()
            constant.flags.writeable = False
        return constant

    for part in _jaxprs_in(jaxprs):
        for place, constant in enumerate(getattr(part, "consts", ())):
            part.consts[place] = copied(constant)
        for literal in _literals(part):
            literal.val = copied(literal.val)
    return originals


def _any_alive(references: list[weakref.ref]) -> bool:
    return any(reference() is not None for reference in references)


def _operands(part: Any) -> list[Any]:
    """The variables and literals that an open or closed jaxpr returns, or that its own equations read."""
    return [*getattr(part, "jaxpr", part).outvars, *(name for equation in part.eqns for name in equation.invars)]


def _literals(part: Any) -> list[Literal]:
    return [each for each in _operands(part) if isinstance(each, Literal)]


def _jaxprs_in(part: Any) -> Iterator[Any]:
    if isinstance(part, tuple | list):
        for each in part:
            yield from _jaxprs_in(each)
    elif hasattr(part, "eqns"):
        yield part
        yield from _jaxprs_in([list(equation.params.values()) for equation in part.eqns])


def _is_code(parameter: Any) -> bool:
    return callable(parameter) and not isinstance(parameter, type | Mesh | AbstractMesh)
