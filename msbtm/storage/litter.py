"""Recognise litter: the files that file managers, editors and file systems leave in folders unasked."""

import fnmatch
import re
from pathlib import PurePath

_MACOS = (".DS_Store", "._*", ".AppleDouble", "__MACOSX", ".localized", "Icon\r")
_VOLUMES = ("lost+found", ".Trash*", ".Spotlight-V100", ".fseventsd", ".TemporaryItems", ".snapshot", ".snapshots")
_WINDOWS = ("Thumbs.db", "ehthumbs.db", "desktop.ini", "$RECYCLE.BIN", "System Volume Information", "*:Zone.Identifier")
_SERVERS = (".nfs*", ".fuse_hidden*", ".smbdelete*", ".__afs*", "@eaDir")
_TOOLS = (".ipynb_checkpoints", "__pycache__", ".directory", ".gitkeep", ".*.sw[a-p]")
_LITTER = re.compile("|".join(map(fnmatch.translate, _MACOS + _VOLUMES + _WINDOWS + _SERVERS + _TOOLS)), re.IGNORECASE)


def is_litter(path: str | PurePath) -> bool:
    """Whether any part of the path is litter. Give a name or a relative path, so that folders above do not count."""
    return any(_LITTER.match(part) for part in PurePath(path).parts)
