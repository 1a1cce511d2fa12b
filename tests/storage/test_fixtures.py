"""The runs in tests/fixtures tell nothing of the machine that made them, and their checkpoints are whole."""

import json
import re
import zipfile
import zlib
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parents[1] / "fixtures"
MACHINE_PATH = re.compile(rb"(?<![\w.])/(?:work|tmp|mnt|home|root|Users|scratch|usr|opt|var|srv|private)/[\w./-]*")


@pytest.fixture(scope="module")
def contents():
    """The bytes of every file, where a zip file counts as a folder."""
    found = {}
    for path in filter(Path.is_file, FIXTURES.rglob("*")):
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as archive:
                found |= {path / name: archive.read(name) for name in archive.namelist()}
        else:
            found[path] = path.read_bytes()
    return found


def test_no_fixture_holds_a_machines_path(contents):
    """orbax writes a checkpoint's path into commit_success.txt. Make it relative, and correct the manifest."""
    assert {path: match[0] for path, content in contents.items() if (match := MACHINE_PATH.search(content))} == {}


def test_every_checkpoint_matches_its_manifest(contents):
    manifests = [path for path in contents if path.name == "manifest.json"]
    assert manifests
    for manifest in manifests:
        listed = json.loads(contents[manifest])["files"]
        assert {name: zlib.crc32(contents[manifest.parent / name]) for name in listed} == listed
