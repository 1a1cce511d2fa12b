"""The backward flow, which gives the density at any point.

Each step is undone with the very scores that took it, by iterating on the forward step. A particle's own
position therefore gets back the log-density that it carried.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.model.arrays import wrap
from msbtm.solver.flow import Motion
from msbtm.solver.step import STAGES, Stepper


class Paths(NamedTuple):
    position: Any
    expansion: Any  # The integral of the divergence from here to the end
    shortfall: Any  # How far the iterations were from settling, summed over steps, in standard deviations

    @classmethod
    def at(cls, points: np.ndarray) -> "Paths":
        return cls(points, np.zeros(len(points), points.dtype), np.zeros(len(points), points.dtype))


class Backward:
    """`sources` are the run's particles, or None where the history holds the mean field's summary."""

    def __init__(self, stepper: Stepper, unravel: Callable[[Array], Any]) -> None:
        self._flow, self._layout, self._unravel = stepper.flow, stepper.layout, unravel
        self._stages = STAGES[stepper.options.time.integrator]
        self.block = max(stepper.layout.block, 1024)

    def start_log_density(self, points: Array) -> Array:
        assert self._flow.equation.log_density is not None
        return jax.vmap(self._flow.equation.log_density)(points)

    def motion(self, record: Array, t: Array, sources: Array | None, points: Array) -> Motion:
        """At the end of the step that this record belongs to."""
        return self._evaluate(record.reshape(len(self._stages), -1)[-1], t, (points, sources))[0]

    def step(
        self, before: Array, record: Array, t: Array, size: Array, paths: Paths, sources: Array | None
    ) -> tuple[Paths, Array | None]:
        """Undo the step from `t` that `record` describes. `before` is the record of the step before it."""
        count, periods = len(self._stages), self._flow.equation.periods
        scores = jnp.concatenate([before.reshape(count, -1)[-1:], record.reshape(count, -1)[:-1]])
        weights, reaches = np.array(self._stages, size.dtype).T
        ends = paths.position, sources

        def moved(starts: Any, length: Array, velocities: Any) -> Any:
            return jax.tree.map(lambda x, velocity: wrap(x + length * velocity, periods), starts, velocities)

        def improve(_: int, guess: tuple[Any, Any, Array, Array]) -> tuple[Any, Any, Array, Array]:
            starts, last_mean = guess[:2]

            def stage(carry: tuple[Any, Any, Array], row: Any) -> tuple[Any, None]:
                (velocities, mean, divergence), (score, weight, reach) = carry, row
                motions = self._evaluate(score, t + reach * size, moved(starts, reach * size, velocities))
                velocities = tuple(motion and motion.velocity for motion in motions)
                mean = jax.tree.map(lambda total, velocity: total + weight * velocity, mean, velocities)
                return (velocities, mean, divergence + weight * motions[0].divergence), None

            rows = scores, weights, np.append(0 * reaches[:1], reaches[:-1])
            _, mean, divergence = lax.scan(stage, (zeros, zeros, jnp.zeros_like(paths.expansion)), rows)[0]
            return moved(ends, -size, mean), mean, divergence, mean[0] - last_mean[0]

        zeros = jax.tree.map(jnp.zeros_like, ends)
        # Euler's steps are short, and its own error is larger than what a second round leaves.
        rounds = 2 if count == 1 else 4
        starts, _, divergence, change = lax.fori_loop(0, rounds, improve, (ends, zeros, paths.expansion, zeros[0]))
        shortfall = size * jnp.abs(change / self._unravel(scores[0]).spread).max(axis=1)
        return Paths(starts[0], paths.expansion + size * divergence, paths.shortfall + shortfall), starts[1]

    def _evaluate(self, score: Array, t: Array, where: tuple[Array, Array | None]) -> tuple[Motion, Any]:
        (model, spread, summary), (points, sources) = self._unravel(score), where
        if sources is not None:
            summary = self._flow.field.summarise(self._layout, sources, spread)

        def motion(x: Array) -> Motion:
            return self._flow.motion(model, t, x, self._flow.drift(summary, t, x))

        blocks = lax.map(motion, points.reshape(-1, min(len(points), self.block), points.shape[1]))
        at_points = jax.tree.map(lambda part: part.reshape(len(points), *part.shape[2:]), blocks)
        return at_points, None if sources is None else self._layout.map(motion, sources)
