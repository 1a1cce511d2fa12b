"""Rebuild a run's flow at a frame from its score history."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from msbtm.analysis.sources import Source
from msbtm.compilation.effort import Use
from msbtm.errors import InputError
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.flow import Flow
from msbtm.solver.layout import Layout
from msbtm.solver.program import REPLICATED
from msbtm.solver.record import Record
from msbtm.solver.species import for_each_species
from msbtm.solver.state import Motion

_POINTS_AT_ONCE = 2**18
_BLOCK = 1024


class Replay:
    """A replay evaluates a run's score and velocity at any points, at the time of any frame.

    A species' flow depends on the others, so all are evaluated.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._x64 = source, source.settings.precision == "float64"
        with jax.enable_x64(self._x64):
            assembly = source.assembly()
            if record := source.record(0):
                size = len(record.theta.hidden["layer_0"]["bias"]), len(record.theta.shape.cluster_bias)
                assembly = dataclasses.replace(assembly, kept_size=size)
            cells = source.summary.get("mesh_cells", assembly.first_cells())
            self._flow, self._dtype = assembly.kernel(1, cells).flow, assembly.dtype
            self._layout = assembly.layout(source.settings.kept_particles, 1)
            equation, mesh = assembly.equation, mesh_of(jax.local_devices()[:1])
            self._numbers = equation.first_numbers.astype(self._dtype)
            evaluate: Any = functools.partial(_evaluate, self._flow, self._layout)
            evaluate = for_each_species(equation, evaluate, (0, None, 0, 1, None), 0)
            key = "replay", assembly.structure, cells, self._layout.total
            self._motion = mapped(evaluate, mesh, REPLICATED, REPLICATED, assembly.platform, Use.LITTLE, key)

    @property
    def doubts(self) -> list[str]:
        """A warning, if the mean field has to be summed again over frames that keep only some of the particles.

        A mean field that consists of a few numbers is in the history, and needs no such sum.
        """
        kept, total = self._layout.total, self._source.settings.particles
        if self._flow.is_compact or kept == total:
            return []
        return [
            f"The score, velocity and current feel only the {kept:,} of {total:,} particles that the frames keep, and "
            "have their sampling error. The density is unaffected. For the run's own flow, leave output.particles out."
        ]

    def motion(self, frame: int, points: np.ndarray) -> Motion:
        """Evaluate the flow as the network gives it, however far the points are from the particles."""
        whole, flow, layout = self._source.whole, self._flow, self._layout
        frames, own = whole.frames, self._source.number if flow.equation.species else slice(None)
        t, sources = float(frames.time[frame]), None
        if (record := whole.record(frame)) is None:
            raise InputError(f"The run has no score history at t = {t:g}. Run it with output.history = true.")
        if not flow.is_compact:
            log_density = None
            if flow.felt:
                log_mass = frames.log_mass[frame].values if "log_mass" in frames else 0
                log_density = (frames.log_density[frame].values - log_mass).astype(self._dtype)
            sources = jax.tree.map(
                lambda part: np.pad(part, [(0, layout.rows - layout.total), *[(0, 0)] * (part.ndim - 1)]),
                (frames.position[frame].values, log_density),
            )
        numbers, exits = self._numbers.copy(), len(flow.equation.exit_names)
        if "mass" in frames:
            numbers[..., :exits], numbers[..., exits] = frames.exit_rate[frame] if exits else 0, frames.mass[frame]
        # The points go in parts of one size, so that one compiled program serves them all.
        size = -(-min(len(points), _POINTS_AT_ONCE) // _BLOCK) * _BLOCK
        padded = np.pad(points.astype(self._dtype), ((0, -len(points) % size), (0, 0)), "edge")
        with jax.enable_x64(self._x64):
            parts = [
                self._motion(record, self._dtype.type(t), numbers, sources, part)
                for part in padded.reshape(-1, size, points.shape[1])
            ]
        return jax.tree.map(lambda *arrays: np.concatenate([each[own] for each in arrays])[: len(points)], *parts)


def _evaluate(
    flow: Flow, layout: Layout, record: Record, t: jax.Array, numbers: jax.Array, sources: Any, points: jax.Array
) -> Motion:
    theta, shape = record.theta, record.theta.shape._replace(spread=record.spread)
    environment = flow.recalled(t, numbers, record.averages, shape)
    if sources is not None:
        x, log_density = sources
        args = flow.args(t, numbers, record.averages, flow.density(layout, x, log_density, t))
        cloud = flow.cloud(layout, x, shape)
        environment = flow.with_scores(flow.environment(args, cloud), layout, cloud, theta)
    blocks = points.reshape(-1, _BLOCK, points.shape[1])
    motions = jax.lax.map(lambda x: flow.motion(environment, theta, x, flow.drift(environment, x)), blocks)
    return jax.tree.map(lambda part: part.reshape(len(points), *part.shape[2:]), motions)
