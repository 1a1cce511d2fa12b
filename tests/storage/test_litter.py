import json
import shutil

import pytest
import xarray

import msbtm as library
from msbtm.storage.checkpoints import Checkpoints
from msbtm.storage.folder import Folder, require_only
from validation.commands import msbtm, sets, stored

FILES = (".DS_Store", "Thumbs.db", "Desktop.ini", "._zarr.json", "._c.0", "._8.partial", ".nfs000000000123")
FOLDERS = (".ipynb_checkpoints", "lost+found", ".AppleDouble")


def scatter(folder):
    for name in FOLDERS:
        (folder / name).mkdir()
    for name in (*FILES, *(f"{name}/zarr.json" for name in FOLDERS)):
        (folder / name).write_bytes(b"\0\5\26\7")


def test_a_folder_of_litter_is_empty_but_one_with_anything_else_is_not(tmp_path):
    scatter(tmp_path)
    require_only(tmp_path, "run", "report")
    with Folder.at(tmp_path).locked():
        Folder.at(tmp_path).require_free()
    (tmp_path / ".bashrc").touch()
    with pytest.raises(library.InputError, match=r"something else \(.bashrc\)"):
        Folder.at(tmp_path).require_free()


@pytest.mark.long
def test_a_run_with_litter_in_every_folder_opens_and_extends(unbroken, finished):
    for folder in [finished, *(path for path in finished.rglob("*") if path.is_dir())]:
        scatter(folder)
    output = msbtm("resume", finished, "--devices=1", *sets(time__end=0.85))
    assert "Resuming from t = 0.8" in output and "Warning" not in output
    xarray.testing.assert_equal(library.open_run(finished).sel(time=slice(0.8)), stored(unbroken))


def test_litter_that_a_manifest_lists_may_go(unbroken, tmp_path):
    checkpoints = Checkpoints(shutil.copytree(unbroken / "checkpoints", tmp_path / "checkpoints"))
    newest = checkpoints.steps()[0]
    manifest = json.loads((path := checkpoints.path / f"{newest}/manifest.json").read_text())
    manifest["files"]["state/.DS_Store"] = 1
    path.write_text(json.dumps(manifest))
    assert checkpoints.newest_usable(10**6, None, pytest.fail) == newest
