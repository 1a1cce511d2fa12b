"""Call users' functions so that a mistake is reported by function and line, before any compiling."""

import inspect
import pickle
import random
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError
from msbtm.model import spelling
from msbtm.model.snapshots import Recording, Shape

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
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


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
        own = _last_of_the_users(error.__traceback__)
        if isinstance(error, SyntaxError) and error.filename:
            place = f"{what} ({Path(error.filename).name}, line {error.lineno})"
        elif own:
            place = f"{what} ({Path(own.tb_frame.f_code.co_filename).name}, line {own.tb_lineno})"
        else:
            place = located(what, function)
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}" if own else str(error)) from None
        if isinstance(error, jax.errors.UnexpectedTracerError):  # It kept a value from an earlier call.
            raise not_a_function(place) from None
        # numpy and SciPy pass JAX's error on inside one of their own.
        untraceable = any(isinstance(each, _UNTRACEABLE) for each in (error, error.__cause__, error.__context__))
        if untraceable or (own and spelling.is_assignment(own) and "immutable" in str(error)):
            raise InputError(f"{place} cannot be traced by JAX. {spelling.advice_for(own)}") from None
        reason = (str(error).strip().splitlines() or [""])[0][:300]
        raise InputError(f"{place} raised {type(error).__name__}: {reason}") from None


def _last_of_the_users(place: TracebackType | None) -> TracebackType | None:
    own = None
    while place:
        if not place.tb_frame.f_code.co_filename.startswith((*LIBRARY_FOLDERS, "<frozen")):
            own = place
        place = place.tb_next
    return own


def not_a_function(what: str) -> InputError:
    """The error for a function that gives two values for the same arguments."""
    return InputError(
        f"{what} is random or has hidden state: two calls with the same arguments differ. Give a random force as "
        "the Problem's `noise`, and draw fixed random coefficients outside the function."
    )


def full_precision() -> AbstractContextManager[None]:
    """A context for tracing or running users' code. Recent GPUs otherwise round float32 products to three digits."""
    return jax.default_matmul_precision("highest")


def checked_function(
    what: str, function: Any, arguments: dict[str, Shape], allowed: Sequence[Shape] | None
) -> tuple[Recording, Shape]:
    """Check a user's function, and record what it computes now. Returns the recording and the shape of its result.

    `arguments` gives each argument's name and shape. `allowed` lists the shapes that the result may have, or is None.
    """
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
        if allowed and result.shape not in allowed and {result.shape, allowed[0]} <= {(), (1,)}:
            result = result.reshape(allowed[0])
        return result.astype(values[-1].dtype)

    def recorded() -> tuple[Recording, bytes]:
        with blamed_on(what, function):
            return Recording.of_users(as_array, list(arguments.values())), _random_states(function)

    # A random term would be traced into a constant. Two draws may be equal, so its generators are watched too.
    (recording, states), (again, later_states) = recorded(), recorded()
    if states != later_states or not recording.holds_the_numbers_of(again):
        raise not_a_function(located(what, function))
    _require_indices_in_range(what, function, list(arguments), recording.values.jaxpr)
    shape = recording.values.out_avals[0].shape
    if allowed is None or shape in allowed:
        return recording, shape
    raise InputError(
        f"{located(what, function)} returned shape {shape}, but must return {' or '.join(map(str, allowed))}. "
        "It is called with one point at a time, and the start sets the dimension."
    )


def _random_states(function: Any) -> bytes:
    """The pickled states of the global random generators, and of those that the function refers to by name."""
    named: list[Any] = list(getattr(getattr(function, "__self__", function), "__dict__", {}).values())
    if inspect.isfunction(function):
        with suppress(ValueError):  # A variable of the closure is not yet bound.
            found = inspect.getclosurevars(function)
            named += [*found.nonlocals.values(), *found.globals.values(), *(function.__defaults__ or ())]
    own = [each for each in named if type(each) in _GENERATORS]
    return pickle.dumps([np.random.get_state(legacy=False), random.getstate(), *own])


def _require_indices_in_range(what: str, function: Any, names: list[str], jaxpr: Any) -> None:
    """Refuse an index beyond the end of an argument. JAX would silently read `x[2]` of a pair as `x[1]`."""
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
