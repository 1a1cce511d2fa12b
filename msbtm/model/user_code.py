"""Call users' functions so that a mistake is reported by function and line, before any compiling."""

import inspect
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from msbtm.errors import InputError

Shape = tuple[int, ...]

LIBRARY_FOLDERS = (
    str(Path(__file__).parents[1]),
    str(Path(jax.__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def located(what: str, function: Any) -> str:
    """`what`, followed by the place where the function is defined."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return f"{what} ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else what


@contextmanager
def blamed_on(what: str, function: Any = None) -> Iterator[None]:
    """Run users' code at full precision. An exception becomes an `InputError` that names their last line."""
    try:
        with full_precision():
            yield
    except (Exception, SystemExit) as error:
        own = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith((*LIBRARY_FOLDERS, "<frozen"))
        ]
        if isinstance(error, SyntaxError) and error.filename:
            place = f"{what} ({Path(error.filename).name}, line {error.lineno})"
        elif own:
            place = f"{what} ({Path(own[-1].filename).name}, line {own[-1].lineno})"
        else:
            place = located(what, function)
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}" if own else str(error)) from None
        if isinstance(error, _UNTRACEABLE):
            raise InputError(
                f"{place} cannot be traced by JAX. Use jax.numpy in place of numpy and math, "
                "and jnp.where in place of `if`."
            ) from None
        reason = (str(error).strip().splitlines() or [""])[0][:300]
        raise InputError(f"{place} raised {type(error).__name__}: {reason}") from None


def full_precision() -> AbstractContextManager[None]:
    """For tracing or running users' code. Recent GPUs otherwise round float32 products to three digits."""
    return jax.default_matmul_precision("highest")


def checked_function(
    what: str, function: Any, arguments: dict[str, Shape], allowed: Sequence[Shape] | None
) -> tuple[Callable[..., jax.Array], Shape]:
    """Trace a function and its derivative. Returns it, made to give arrays, with its result's shape."""
    signature = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{what} must be a function of {signature}, not {function!r:.60}.")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"{located(what, function)} must take the arguments {signature}.") from None
    except ValueError:
        pass  # Compiled callables have no signature; tracing still checks them.

    def as_array(*values: jax.Array) -> jax.Array:
        result = function(*values)
        if result is None or jnp.iscomplexobj(result := jnp.asarray(result)):
            raise InputError(f"{located(what, function)} must return real numbers.")
        return result.astype(values[-1].dtype)

    examples = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in arguments.values()]
    with blamed_on(what, function):
        shape = jax.eval_shape(lambda *values: jax.jvp(as_array, values, values)[0], *examples).shape
    _require_indices_in_range(what, function, list(arguments), jax.make_jaxpr(as_array)(*examples).jaxpr)
    if allowed is None or shape in allowed:
        return as_array, shape
    if shape in ((), (1,)) and allowed[0] in ((), (1,)):
        return (lambda *values: as_array(*values).reshape(allowed[0])), allowed[0]
    raise InputError(
        f"{located(what, function)} returned shape {shape}, but must return {' or '.join(map(str, allowed))}. "
        "It is called with one point at a time, and the start sets the dimension."
    )


def _require_indices_in_range(what: str, function: Any, names: list[str], jaxpr: Any) -> None:
    """JAX clamps `x[2]` of a pair to `x[1]` in silence, which would solve another equation."""
    written = {}  # The index as the user wrote it, before JAX's handling of negative ones
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n":
            written[equation.outvars[0]] = getattr(equation.invars[1], "val", 0)
        if equation.primitive.name == "dynamic_slice" and equation.invars[0] in jaxpr.invars:
            length, start = equation.invars[0].aval.shape[0], equation.invars[1]
            index = start.val if hasattr(start, "val") else written.get(start, 0)
            if not -length <= index < length:
                is_means = names[jaxpr.invars.index(equation.invars[0])] == "m"
                fault = (
                    f"m[{int(index)}], but `statistics` returns {length}. Entries"
                    if is_means
                    else f"coordinate {int(index)}, but the start has dimension {length}. Coordinates"
                )
                raise InputError(f"{located(what, function)} reads {fault} count from 0.")
