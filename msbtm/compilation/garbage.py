"""Pause the garbage collector during imports and tracing.

They make many objects and little garbage, and looking for it would take a sixth of their time.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Turn the collector off inside the block, and then leave it as the user had it."""
    if not gc.isenabled():
        yield
        return
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # An import's objects are there to stay. This moves them to the oldest generation without scanning them.
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        gc.enable()
