"""Turn the numbers that users write into checked arrays."""

import zlib
from typing import Any

import jax
import numpy as np

from msbtm.errors import InputError

UNITS_REMEDY = "dates and durations are not numbers. Divide a duration by the model's unit, as np.timedelta64(1, 's')."


def real_array(value: Any, what: str) -> np.ndarray:
    """The value as a float64 array, which may share the user's memory. `what` names it in messages."""
    if np.ma.is_masked(value):
        row = np.argwhere(np.atleast_1d(np.ma.getmaskarray(value)))[0, 0] + 1
        raise InputError(f"{what}: row {row} is masked. Remove such rows, or fill them in.")
    try:
        if (kind := np.asarray(value).dtype.kind) == "c":
            raise TypeError
        if kind in "mM":
            raise InputError(f"{what}: {UNITS_REMEDY}")
        return np.asarray(value, dtype=np.float64)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a real number or an array of them, not {value!r:.60}.") from None


def is_traced(value: Any) -> bool:
    """Whether the value depends on a parameter of `msbtm.transport`. Such values were checked before being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require_untraced(value: Any, what: str) -> None:
    if is_traced(value):
        raise InputError(f"{what} cannot depend on a parameter that varies. Fix that parameter.")


def finite_array(value: Any, what: str, traceable: bool = False) -> Any:
    """A checked copy, which later edits of the user's array leave alone. If `traceable`, tracers pass unchecked."""
    if traceable and is_traced(value):
        return jax.numpy.asarray(value, float)
    require_untraced(value, what)
    array = real_array(value, what).copy()
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but holds NaN or infinity.")
    return array


def finite_vector(value: Any, what: str, traceable: bool = False) -> Any:
    """A checked copy of one number for each coordinate. A lone number stands for one coordinate."""
    array = finite_array(value, what, traceable)
    if array.ndim > 1 or not array.size:
        raise InputError(f"{what} has shape {array.shape}. Give one number a coordinate.")
    return array.reshape(-1)


def finite_or_zero(values: Any) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def to_two_digits(value: float) -> float:
    """Round a number that probing chose, so that a processor with other rounding errors makes the same choice."""
    return float(f"{value:.2g}")


def with_coordinate(x: np.ndarray, axis: int, values: Any) -> np.ndarray:
    """The points (n, d) with one coordinate replaced, by a number or by a column (n, 1)."""
    return np.where(np.arange(x.shape[1]) == axis, values, x)


def point_text(x: np.ndarray) -> str:
    """A point as messages show it."""
    return np.array2string(x, precision=4, threshold=8)


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array, float).data)


def square_matrix(value: Any, dim: int, what: str, traceable: bool = False) -> Any:
    """A (dim, dim) matrix from a number, a diagonal or a matrix."""
    array = finite_array(value, what, traceable)
    if array.shape in ((), (dim,)):
        return np.eye(dim) * array
    if array.shape != (dim, dim):
        raise InputError(
            f"{what} has shape {array.shape}. In {dim} dimensions give a number, "
            f"a diagonal of shape ({dim},) or a matrix of shape ({dim}, {dim})."
        )
    return array


def require_semidefinite(matrices: np.ndarray, what: str) -> None:
    """Refuse asymmetric or negative matrices (..., d, d), whatever the units of each coordinate."""
    if is_traced(matrices):
        return
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    if (diagonal < 0).any():
        raise InputError(f"{what} is negative ({diagonal.min():.3g} on its diagonal). It must be at least 0.")
    scale = np.sqrt(np.maximum(diagonal, 1e-100))
    scaled = matrices / scale[..., :, None] / scale[..., None, :]
    if not np.allclose(scaled, np.swapaxes(scaled, -1, -2), atol=1e-5):
        raise InputError(f"{what} is not symmetric. Give a symmetric matrix, such as (M + M.T) / 2.")
    if np.linalg.eigvalsh(scaled).min() < -1e-5:
        raise InputError(f"{what} has a negative eigenvalue. It must be positive semi-definite.")


def wrap(x: Any, periods: np.ndarray) -> Any:
    """Bring periodic coordinates into [−period/2, period/2). A period of 0 marks an open coordinate."""
    if not periods.any():
        return x
    length, inverse = periods.astype(x.dtype), (1 / np.where(periods > 0, periods, np.inf)).astype(x.dtype)
    return x - length * x.__array_namespace__().floor(x * inverse + 0.5)


def on_circles(x: Any, circles: np.ndarray, radii: Any) -> Any:
    """Points (n, d) with each coordinate in `circles` put on a circle, so that the ends of its period meet.

    The coordinate becomes r sin(x/r), and r(cos(x/r) − 1) is appended as a new one. Near 0 these are x and 0.
    """
    if not circles.size:
        return x
    xp, radii = x.__array_namespace__(), radii.astype(x.dtype)
    angles, placed = x[:, circles] / radii, np.eye(x.shape[1], dtype=x.dtype)[circles]
    sines = xp.where(placed.any(axis=0), radii * xp.sin(angles) @ placed, x)
    return xp.concat([sines, -2 * radii * xp.sin(angles / 2) ** 2], axis=1)
