"""Keep BLAS to one thread during a call. Our matrices are small, and its idle threads would spin on shared cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be limited.
from threadpoolctl import threadpool_limits

_counting, _limits, _callers = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS within a `with` block or a decorated function.

    The limit applies to the whole process, so only the last caller to leave restores the user's own.
    """
    global _callers
    with _counting:
        if not _callers:
            _limits.enter_context(threadpool_limits(1, "blas"))
        _callers += 1
    try:
        yield
    finally:
        with _counting:
            _callers -= 1
            if not _callers:
                _limits.close()
