"""Find what a run's stores have lost, and cut them back so that a resume computes it again."""

import itertools
import os
import shutil
from pathlib import Path

from msbtm.storage.files import PARTIAL, read_json, sync
from msbtm.storage.inventory import Inventory, Loss, LostData, published_length
from msbtm.storage.paths import FolderPaths

# A thorough check reads this much of each store: all of a small run, and a fraction of a second's worth of a huge one.
_READ_BYTES = 2**27


def losses_in(folder: FolderPaths, history: bool, thorough: bool = False) -> dict[Path, Loss]:
    """Return the earliest loss of each store that has any. Only a `thorough` check verifies checksums."""
    found = {}
    for path in folder.stores(history):
        try:
            if path.exists() and (loss := Inventory(path).first_loss(_READ_BYTES * thorough)):
                raise LostData(loss)
            kept_rows(folder, path)
        except LostData as error:
            found[path] = error.args[0]
    return found


def kept_rows(folder: FolderPaths, path: Path) -> int:
    """Return a store's published length. Raise `LostData` if a checkpoint or a finished summary counts more rows."""
    # A live run publishes rows before it counts them anywhere else, so the counts are read before the store.
    counter = "frames" if path == folder.store else "records"
    files = [file for file in folder.checkpoints.glob("*/progress.json") if file.parent.name.isdigit()]
    counts = [read_json(file).get(counter) for file in files]
    if (summary := read_json(folder.summary)).get("state") == "finished":
        counts.append(summary.get(counter, 1))
    promised = max((count for count in counts if isinstance(count, int)), default=0)
    if (length := published_length(path)) >= promised:
        return length
    if path.exists():
        raise LostData(Loss.of_rows(path, f"has only {length:,} of its {promised:,} rows", length))
    if path == folder.history and folder.store.exists():  # The user may have deleted the history on purpose.
        raise LostData(Loss(path, "is missing", remedy="Restore it, or resume without: --set output.history=false."))
    raise LostData(Loss.of_rows(path, "is missing", 0))


def cut_back(folder: FolderPaths, lengths: dict[Path, int]) -> Path | None:
    """Shorten the stores. Good rows go with the lost ones, so return a new folder that keeps the old stores."""
    from msbtm.storage.store import GrowingStore  # The import is late because zarr takes a while to load.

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


def _link_or_copy(source: str, target: str) -> None:
    """Make a hard link if possible. It is as good as a copy, since a store's files are replaced, never changed."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
