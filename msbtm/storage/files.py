"""Write files so that a kill or a power cut leaves the old content or the new, and never a part."""

import errno
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from msbtm.errors import InputError, RunError

PARTIAL = ".partial"  # The ending of a file or folder that is still being written
FORMAT_VERSION = 4  # Stores, checkpoints and sweeps share one version.


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a temporary file, which takes the place of `path` if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_whole(path: Path, content: Any) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, content: Any) -> None:
    write_whole(path, json.dumps(content, indent=1) + "\n")


def copy_whole(source: Path, target: Path) -> None:
    with source.open("rb") as original, replacing(target) as file:
        shutil.copyfileobj(original, file)


def read_json(path: Path) -> dict[str, Any]:
    """Return the table in a JSON file, or an empty one if the file is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def sync(path: Path) -> None:
    """Make a file's content, or a folder's renames, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network file systems cannot sync a folder.
            raise
    finally:
        os.close(descriptor)


def remove_partial(folder: Path, pattern: str = "*") -> None:
    """Delete what a killed writer left. A folder that NFS will not delete yet is left for the next call."""
    for path in list(folder.glob(f"{pattern}{PARTIAL}*")):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


def require_readable(version: Any, what: Path) -> None:
    """Refuse a format version that is newer than this release."""
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, and this msbtm reads up to {FORMAT_VERSION}. Upgrade msbtm."
        )


def write_failure(error: BaseException, where: Path) -> RunError:
    """Turn an error in writing under `where` into a message that names the remedy."""
    # orbax reports the system's error inside its own message.
    text = str(error)
    if "No space left" in text or "quota exceeded" in text.lower():
        return RunError(f"The disk or quota under {where} is full. Free some room, then run the same command again.")
    reason = getattr(error, "strerror", None) or text.strip().split("\n")[0][:200]
    return RunError(f"Cannot write under {where}: {reason}. Put that right, then run the same command again.")
