"""Show how to write in JAX the line of a user's function that it could not trace."""

import dis
import importlib
import sys
from collections.abc import Iterator
from types import TracebackType
from typing import Any

_IN_GENERAL = "Use jax.numpy in place of numpy and math, and jnp.where in place of `if`."
_ASSIGNMENT = (
    "It assigns to an element of an array. Write out = jnp.zeros(n) and then out = out.at[i].set(value), "
    "or return jnp.stack([...])."
)
_INTERPOLATION = "Write jnp.interp(x, xs, ys), or use jax.scipy.interpolate.RegularGridInterpolator."
_NAMES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_FAST")


def advice_for(place: TracebackType | None) -> str:
    """How to rewrite the line at `place`, which is the user's last in a traceback.

    The line is read from the bytecode, since there may be no source file.
    """
    if place is None:
        return _IN_GENERAL
    if is_assignment(place):
        return _ASSIGNMENT
    for used in _objects_on(place):
        if advice := _for_scipy(used):
            return f"It calls SciPy, which needs plain numbers. {advice}"
    return _IN_GENERAL


def is_assignment(place: TracebackType) -> bool:
    """Whether the failing instruction assigns to an element or a slice."""
    return dis.opname[place.tb_frame.f_code.co_code[place.tb_lasti]] in ("STORE_SUBSCR", "STORE_SLICE")


def _objects_on(place: TracebackType) -> Iterator[Any]:
    """What each dotted name on the line stands for."""
    frame, found = place.tb_frame, None
    for step in dis.get_instructions(frame.f_code):
        if step.positions is None or step.positions.lineno != place.tb_lineno:
            continue
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            found = getattr(found, step.argval, None) if _package_of(found) == "scipy" else None
            continue
        yield found
        named = step.opname.startswith(_NAMES) and isinstance(step.argval, str)
        found = frame.f_locals.get(step.argval, frame.f_globals.get(step.argval)) if named else None


def _package_of(value: Any) -> str:
    return _module_of(value).partition(".")[0]


def _module_of(value: Any) -> str:
    return str(value.__name__ if isinstance(value, type(sys)) else getattr(value, "__module__", ""))


def _for_scipy(used: Any) -> str:
    """What to write in place of an object of SciPy's, or "" if the object is not SciPy's."""
    owner, method = getattr(used, "__self__", None), ""
    if _package_of(owner) == "scipy":  # As in scipy.stats.norm.pdf
        used, method = owner, f".{used.__name__}"
    name = getattr(used, "__name__", None) if not method else getattr(used, "name", None)
    if name and getattr(sys.modules.get("scipy.special"), str(name), None) is used:
        package = "special"  # Its functions are numpy's ufuncs, which name no module.
    elif _package_of(used) == "scipy":
        package = f"{_module_of(used)}.".split(".")[1]
    else:
        return ""
    if package == "interpolate":
        return _INTERPOLATION
    try:
        getattr(importlib.import_module(f"jax.scipy.{package}"), str(name))
    except (ImportError, AttributeError):
        return "jax.scipy lacks this function, so tabulate it beforehand, and write jnp.interp(x, xs, ys)."
    return f"Write jax.scipy.{package}.{name}{method} for scipy.{package}.{name}{method}."
