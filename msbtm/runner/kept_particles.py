"""Which particles the frames keep, and how their rows get from the devices to the host."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from msbtm.solver.compiling import mapped
from msbtm.solver.layout import AXIS
from msbtm.solver.program import REPLICATED, SHARDED, Program
from msbtm.solver.record import Record
from msbtm.solver.state import State
from msbtm.storage.frames import Frame

_BASELINES = ("sde_position", "noise_free_position")


class KeptParticles:
    """The kept particles stay in the order of their indices, so each device holds one stretch of a frame's rows."""

    def __init__(self, program: Program, count: int | None) -> None:
        """Keep `count` particles, which must be no more than there are. None keeps them all."""
        layout, mesh, self._platform = program.layout, program.mesh, program.assembly.platform
        self.count, self._rows = count or layout.total, None
        device_starts = np.arange(layout.devices + 1) * layout.rows
        stretches = np.minimum(device_starts, layout.total)
        if self.count < layout.total:
            indices = np.sort(program.assembly.chosen(self.count))
            stretches = np.searchsorted(indices, device_starts)
            # Every device must take equally many rows. Those that it takes beyond its stretch are dropped later.
            rows = np.zeros((layout.devices, np.diff(stretches).max()), np.int32)
            for device, (first, stop) in enumerate(itertools.pairwise(stretches)):
                rows[device, : stop - first] = indices[first:stop] - device_starts[device]
            self._rows = jax.make_array_from_callback(rows.shape, NamedSharding(mesh, SHARDED), rows.__getitem__)
            self._take = mapped(_take, mesh, SHARDED, (SHARDED, REPLICATED), self._platform, key="kept particles")
        self._counts = dict(zip(mesh.devices, np.diff(stretches), strict=True))
        devices_of_processes = np.bincount([device.process_index for device in mesh.devices])
        # Process p holds the frame's rows from bounds[p] to bounds[p + 1].
        self.bounds: list[int] = stretches[np.cumsum([0, *devices_of_processes])].tolist()

    def frame_of(self, state: State, values: dict[str, Any]) -> tuple[Frame, list[str]]:
        """This process's part of the frame that has these `values`, and the baselines that are not finite."""
        cloud, record = state.particles, {}
        arrays = {"position": cloud.position}
        if cloud.motion:
            record = jax.tree.map(np.array, Record(state.fit.theta, state.fit.shape.spread, state.averages).named())
            arrays |= {"score": cloud.motion.score, "log_density": cloud.log_density}
        arrays |= {f"{name}_position": x for name, x in state.baselines.positions.items()}
        if state.departures:
            arrays.update(zip(("exit_time", "exit_position", "exit_index"), state.departures, strict=True))
        particles, faults = self.fetch(arrays)
        rounded = cloud.position.dtype.type
        if "mass" in values:
            particles["weight"] = np.full(particles["position"].shape[:-1], values["mass"] / self.count)
            if cloud.motion:
                particles["log_density"] = particles["log_density"] + rounded(values["log_mass"])
        if state.ledger and cloud.motion:  # More than the flow's divergence changes the entropy.
            values["entropy_rate"] = rounded(np.nan) * values["entropy_rate"]
        return Frame(self.bounds[jax.process_index()], particles, values, record), faults

    def fetch(self, arrays: dict[str, jax.Array]) -> tuple[dict[str, np.ndarray], list[str]]:
        """Copy this process's kept rows of each array to the host, and name the baselines that are not finite.

        If the frames keep only some particles, the others are checked too.
        """
        if self._rows is not None:
            arrays, faults = self._take(arrays, self._rows)
        parts = {name: self._start_copying(array) for name, array in arrays.items()}
        own = {name: self._joined(each) for name, each in parts.items()}
        if self._rows is None:
            faults = {name: not np.isfinite(own[name]).all() for name in _BASELINES if name in own}
        return own, [name for name, fault in faults.items() if fault]

    def _start_copying(self, array: jax.Array) -> list[jax.Shard]:
        """Start copying the shards that hold kept rows, and list them in order.

        If none holds any, one is still listed, to give the empty result its shape and type.
        """
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
        shards = [shard for shard in shards if self._counts[shard.device]] or shards[:1]
        for shard in shards:
            shard.data.copy_to_host_async()
        return shards

    def _joined(self, shards: Sequence[jax.Shard]) -> np.ndarray:
        parts = [np.asarray(shard.data)[: self._counts[shard.device]] for shard in shards]
        # A CPU device lends its own memory, which the next step reuses. An accelerator has sent a copy already.
        return parts[0] if len(parts) == 1 and self._platform != "cpu" else np.concatenate(parts)


def _take(arrays: dict[str, jax.Array], rows: jax.Array) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """Gather one device's kept rows, and count for each baseline the devices on which it is not finite."""
    faults = {name: (~jnp.isfinite(arrays[name]).all()).astype(jnp.int32) for name in _BASELINES if name in arrays}
    return {name: array[rows[0]] for name, array in arrays.items()}, jax.lax.psum(faults, AXIS)
