"""What a run's stores have lost, and how they are cut back so that a resume computes it again."""

import itertools
import os
import shutil
from pathlib import Path

from msbtm.storage.files import PARTIAL, read_json, sync
from msbtm.storage.inventory import Inventory, Loss, LostData
from msbtm.storage.paths import Paths

# Of each store. It covers all of a small run, and takes a fraction of a second on a huge one.
_READ_BYTES = 2**27


def losses_in(folder: Paths, history: bool, thorough: bool = False) -> dict[Path, Loss]:
    """The earliest in each store that has any. Only if `thorough` are some checksums verified too."""
    found = {}
    for path in folder.stores(history):
        try:
            promised, loss, length = _promised_rows(folder, path), None, 0
            if path.exists():
                inventory = Inventory(path)
                if thorough:
                    inventory.require_consistent_metadata()
                loss, length = inventory.first_loss(_READ_BYTES * thorough), inventory.length
            loss = loss or _shortfall(folder, path, length, promised)
        except LostData as error:
            loss = error.loss
        if loss:
            found[path] = loss
    return found


def kept_rows(folder: Paths, path: Path) -> int:
    """A store's published length, unless that is less than it once had."""
    promised = _promised_rows(folder, path)
    length = Inventory(path).length if path.exists() else 0
    if loss := _shortfall(folder, path, length, promised):
        raise LostData(loss)
    return length


def cut_back(folder: Paths, lengths: dict[Path, int]) -> Path | None:
    """Shorten the stores. Returns a new folder that keeps them as they were, since good rows go with the lost."""
    from msbtm.storage.store import GrowingStore  # Late, because zarr takes a while to import.

    if not any(path.exists() for path in lengths):
        return None
    aside = next(path for n in itertools.count() if not (path := folder.path / f"damaged-{n}").exists())
    aside.mkdir()
    for path, length in lengths.items():
        if length:
            draft = folder.path / f"{aside.name}{PARTIAL}"
            shutil.copytree(path, draft, copy_function=_link_or_copy, ignore=shutil.ignore_patterns(f"*{PARTIAL}"))
            draft.rename(aside / path.name)
            sync(aside)
            GrowingStore(path).truncate(length)
        elif path.exists():
            path.rename(aside / path.name)
    return aside


def _promised_rows(folder: Paths, path: Path) -> int:
    """Rows are published before a checkpoint or a finished summary counts them, so ask this before the store."""
    counter = "frames" if path == folder.store else "records"
    files = [file for file in folder.checkpoints.glob("*/progress.json") if file.parent.name.isdigit()]
    counts = [read_json(file).get(counter) for file in files]
    if (summary := read_json(folder.summary)).get("state") == "finished":
        counts.append(summary.get(counter, 1))
    return max((count for count in counts if isinstance(count, int)), default=0)


def _shortfall(folder: Paths, path: Path, length: int, promised: int) -> Loss | None:
    if length >= promised:
        return None
    if path.exists():
        return Loss.of_rows(path, f"has only {length:,} of its {promised:,} rows", length)
    if path == folder.history and folder.store.exists():  # It may have been deleted on purpose.
        return Loss(path, "is missing", remedy="Restore it, or resume without: --set output.history=false.")
    return Loss.of_rows(path, "is missing", 0)


def _link_or_copy(source: str, target: str) -> None:
    """A link costs no room, and is as good as a copy because a store's files are replaced and never changed."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
