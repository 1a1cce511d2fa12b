"""Checkpoints of the whole state: orbax's arrays, the host's progress, and checksums over both."""

import dataclasses
import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from msbtm.solver.record import name_on_disk
from msbtm.solver.state import State
from msbtm.storage.files import (
    FORMAT_VERSION,
    PARTIAL,
    read_json,
    remove_partial,
    require_readable,
    sync,
    write_failure,
    write_json,
)
from msbtm.storage.litter import is_litter
from msbtm.storage.progress import Progress

_KEPT = 2
# The beginnings of the names of arrays that a checkpoint may lack. They are 0 then, unless `_once_in_json` has them.
_OPTIONAL = (
    *("numbers", "returns", "due-"),  # Never saved: the model gives the first two, and nothing is due at a checkpoint.
    *("fit-folds-trend", "clock-stiffness", "clock-deformation", "clock-surplus"),  # New in version 2
    *("paths-missed", "noise-"),  # In version 3
    *("substeps-", "ledger-unresolved", "ledger-roughness", "ledger-growth_bias"),  # In version 4, as are the rest
    *("companion-", "comparison-", "audits-", "blur"),
)


class Checkpoints:
    """A run's checkpoints, each in a folder that is named by its step.

    Every process calls `save`, `network_size` and `restore`. The other methods are for the first process alone.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    def steps(self) -> list[int]:
        """The steps that have a checkpoint, the newest first."""
        return sorted((int(entry.name) for entry in self.path.glob("*") if entry.name.isdigit()), reverse=True)

    def format_version(self, step: int) -> int | None:
        """The format version of this step's checkpoint, or None if it is damaged."""
        version = read_json(self.path / f"{step}/manifest.json").get("format_version")
        return version if isinstance(version, int) else None

    def require_readable(self) -> None:
        for step in self.steps():
            if version := self.format_version(step):
                require_readable(version, self.path / str(step))

    def newest_usable(self, frames: int, records: int | None, log: Callable[[str], None]) -> int | None:
        """The newest step whose checkpoint is whole and not ahead of the stores. Newer ones are set aside."""
        remove_partial(self.path)
        for step in self.steps():
            folder = self.path / str(step)
            if not self.format_version(step) or not _matches_manifest(folder):
                fault = "is damaged"
            elif (progress := self.progress(step)).frames > frames or (
                records is not None and progress.records > records
            ):
                fault = "is ahead of the stored frames"
            else:
                return step
            aside = next(path for n in range(10**6) if not (path := self.path / f"unusable-{step}-{n}").exists())
            folder.rename(aside)
            before = "the one before" if self.steps() else "the start"
            log(f"Warning: the checkpoint of step {step} {fault}. It is now {aside.name}; going back to {before}.")
        return None

    def progress(self, step: int) -> Progress:
        return Progress.of(read_json(self.path / f"{step}/progress.json"))

    def network_size(self, step: int) -> tuple[int, int]:
        """The score network's width and its number of clusters, which are 0 without a score."""
        saved, names = self._shapes(step), ("fit-model-hidden-layer_0-bias", "fit-shape-cluster_bias")
        width, clusters = (saved[name].shape[-1] if name in saved else 0 for name in names)
        return width, clusters

    def _shapes(self, step: int) -> Any:
        with _checkpointer() as checkpointer:
            return checkpointer.metadata(self.path / f"{step}/state").item_metadata

    def restore(self, step: int, target: State) -> State:
        """Load a state with the shapes and shardings of `target`.

        It may have been saved on other devices, since only the padding depends on them.
        """
        ocp, wanted, saved = load_orbax(), _named(target), self._shapes(step)
        wanted = {name: leaf for name, leaf in wanted.items() if name in saved or not name.startswith(_OPTIONAL)}
        earlier = _once_in_json(read_json(self.path / f"{step}/progress.json"))
        arguments = {
            name: ocp.ArrayRestoreArgs(sharding=leaf.sharding, global_shape=leaf.shape, dtype=leaf.dtype, strict=False)
            for name, leaf in wanted.items()
        }
        with _checkpointer() as checkpointer:  # An earlier version may hold more, such as its check's paths.
            arrays = checkpointer.restore(
                self.path / f"{step}/state", ocp.args.PyTreeRestore(wanted, arguments, partial_restore=True)
            )

        def filled(path: Any, leaf: Any) -> Any:
            if _name(path) in wanted:
                return arrays[_name(path)]
            whole = np.full(leaf.shape, earlier.get(_name(path), 0), leaf.dtype)
            return jax.make_array_from_callback(leaf.shape, leaf.sharding, whole.__getitem__)

        return jax.tree.map_with_path(filled, target)

    def save(self, step: int, state: Any, progress: Progress) -> None:
        ocp, draft = load_orbax(), self.path / f"{step}{PARTIAL}"
        try:
            draft.mkdir(parents=True, exist_ok=True)
            with _checkpointer() as checkpointer:
                checkpointer.save(
                    draft / "state", ocp.args.PyTreeSave(_named(state._replace(numbers=None, returns=None, due=None)))
                )
            if jax.process_index() == 0:
                self._seal(draft, step, progress)
        except (OSError, ValueError) as error:  # tensorstore raises ValueError for the system's errors.
            raise write_failure(error, self.path) from None

    def _seal(self, draft: Path, step: int, progress: Progress) -> None:
        """Add the progress and the checksums to a draft, give it its final name, and delete the old checkpoints."""
        write_json(draft / "progress.json", dataclasses.asdict(progress))
        write_json(draft / "manifest.json", {"format_version": FORMAT_VERSION, "files": _checksums(draft)})
        for path in (*_contents(draft), draft):
            sync(path)
        draft.rename(self.path / str(step))
        sync(self.path)
        for old in self.steps()[_KEPT:]:
            (self.path / str(old)).rename(self.path / f"{old}{PARTIAL}")
            remove_partial(self.path, str(old))


def _once_in_json(progress: dict[str, Any]) -> dict[str, Any]:
    """Arrays of the state that versions 1 to 3 kept in `progress.json`, by their names on disk."""
    # Version 1 made no audits, so its log-density may have drifted by any amount.
    record = progress.get("density", {"time": progress["frame_time"], "exposure": np.inf})
    renamed = {"next_audit": "next_step", "last_audit": "last_step", "anchored": "is_renewed"}
    renamed |= {"anchor_step": "renewed_step", "anchor_time": "renewed_time", "quadrature_gap": "surplus"}
    found = {f"audits-{renamed.get(name, name)}": value for name, value in record.items()}
    found |= {f"audits-{name}": min(record.get(name, 0), 1e9) for name in ("error", "exposure")}  # Squares must fit.
    mixing = np.inf if record.get("mixing") is None else record["mixing"]
    # Those versions counted the drift by the step and not by the time, and did not keep the entropy of a renewal.
    return found | {
        "audits-mixing": mixing,
        "audits-entropy_drift": 0,
        "audits-renewed_entropy": np.nan,
        "blur": progress.get("blur_left") or 0,
    }


def load_orbax() -> Any:
    """Import orbax, which is put off because it takes a second."""
    import orbax.checkpoint

    logging.getLogger("absl").setLevel(logging.CRITICAL)  # Its failures reach the user as one message.
    return orbax.checkpoint


def _checkpointer() -> Any:
    ocp = load_orbax()
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(use_compression=False))


def _name(path: Any) -> str:
    return name_on_disk(path).replace(".", "-")


def _named(state: State) -> dict[str, Any]:
    """The state's arrays by their names on disk.

    A flat table outlives changes to the classes. Empty arrays are left out, since orbax cannot save them.
    """
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(state) if leaf.size}


def _matches_manifest(folder: Path) -> bool:
    listed = read_json(folder / "manifest.json").get("files")
    if not isinstance(listed, dict):
        return False
    # A manifest of version 1 may list litter, which comes and goes.
    expected = {name: value for name, value in listed.items() if not is_litter(name)}
    return bool(expected) and expected.items() <= _checksums(folder).items()


def _contents(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if not is_litter(path.relative_to(folder)))


def _checksums(folder: Path) -> dict[str, int]:
    sums = {}
    for path in (path for path in _contents(folder) if path.is_file() and path.name != "manifest.json"):
        with path.open("rb") as file:
            value = 0
            while block := file.read(2**22):
                value = zlib.crc32(block, value)
        sums[path.relative_to(folder).as_posix()] = value
    return sums
