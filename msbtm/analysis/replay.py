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
from msbtm.solver.state import Motion

_POINTS_AT_ONCE = 2**18
_BLOCK = 1024


class Replay:
    """A replay evaluates a run's score and velocity at any points, at the time of any frame."""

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
            self._numbers = assembly.equation.numbers.astype(self._dtype)
            evaluate, mesh = functools.partial(_evaluate, self._flow, self._layout), mesh_of(jax.local_devices()[:1])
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
        frames, flow, layout = self._source.frames, self._flow, self._layout
        t, sources = float(frames.time[frame]), None
        if (record := self._source.record(frame)) is None:
            raise InputError(f"The run has no score history at t = {t:g}. Run it with output.history = true.")
        if not flow.is_compact:
            sources = np.pad(frames.position[frame].values, ((0, layout.rows - layout.total), (0, 0)))
        numbers = self._numbers.copy()
        if "mass" in frames:
            live = np.append(frames.exit_rate[frame] if "exit_rate" in frames else [], frames.mass[frame])
            numbers[: len(live)] = live
        # The points go in parts of one size, so that one compiled program serves them all.
        size = -(-min(len(points), _POINTS_AT_ONCE) // _BLOCK) * _BLOCK
        padded = np.pad(points.astype(self._dtype), ((0, -len(points) % size), (0, 0)), "edge")
        with jax.enable_x64(self._x64):
            parts = [
                self._motion(record, self._dtype.type(t), numbers, sources, part)
                for part in padded.reshape(-1, size, points.shape[1])
            ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[: len(points)], *parts)


def _evaluate(
    flow: Flow, layout: Layout, record: Record, t: jax.Array, numbers: jax.Array, sources: Any, points: jax.Array
) -> Motion:
    theta, shape = record.theta, record.theta.shape._replace(spread=record.spread)
    environment = flow.recalled(t, numbers, record.averages, shape)
    if sources is not None:
        cloud = flow.cloud(layout, sources, shape)
        environment = flow.with_scores(flow.environment(environment.args, cloud), layout, cloud, theta)
    blocks = points.reshape(-1, _BLOCK, points.shape[1])
    motions = jax.lax.map(lambda x: flow.motion(environment, theta, x, flow.drift(environment, x)), blocks)
    return jax.tree.map(lambda part: part.reshape(len(points), *part.shape[2:]), motions)
