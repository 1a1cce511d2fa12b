"""Choices and loops, in the form that suits the device.

A GPU waits for the host at each choice and each turn of a loop, so it is quicker to compute what is usually needed and
select. A CPU does not wait, and compiles a loop's body only once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@dataclass(frozen=True, kw_only=True)
class Branching:
    branch_free: bool = False

    def choose(self, wanted: Array | bool, one: Callable[[], Any], other: Any) -> Any:
        if isinstance(wanted, bool):
            return one() if wanted else other
        if self.branch_free:
            return jax.tree.map(lambda yes, no: jnp.where(wanted, yes, no), one(), other)
        return lax.cond(wanted, one, lambda: other)

    def repeat(self, wanted: Callable[[Any], Array], body: Callable[[Any], Any], first: Any, once: bool = False) -> Any:
        """A loop that usually takes one turn, and with `once` never more."""
        if not self.branch_free:
            return lax.while_loop(wanted, body, first)
        second = self.choose(wanted(first), lambda: body(first), first)
        return second if once else lax.while_loop(wanted, body, second)

    def each(self, function: Callable[[Any], Any], stacked: Any) -> Any:
        """For factorisations, a batch of which can deadlock the threads that CPU devices share."""
        return jax.vmap(function)(stacked) if self.branch_free else lax.map(function, stacked)
