"""Lost and corrupt files of a store are named, and never read as values."""

import os
import pickle
import re
import shutil

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import msbtm as library
from msbtm.analysis.report import write_report
from msbtm.storage import store
from msbtm.storage.checked_reading import open_checked
from msbtm.storage.folder import Folder
from msbtm.storage.inventory import Inventory, LostData
from msbtm.storage.store import Column, GrowingStore

COLUMNS = {
    "time": Column(("time",), (), "f8", (4,)),
    "steps": Column(("time",), (), "i4", (4,)),
    "position": Column(("time", "particle"), (7,), "f4", (3, 7)),
    "log_density": Column(("time", "particle"), (7,), "f4", (1, 2), (1, 6)),
}
VALUES = {
    "time": np.arange(5.0),
    "steps": np.zeros(5, int),
    "position": np.arange(35.0).reshape(5, 7),
    "log_density": np.full((5, 7), np.nan),
}


def flip(file, where=0.5):
    content = bytearray(file.read_bytes())
    content[int(where * len(content))] ^= 1
    file.write_bytes(content)


HARMS = {
    "delete": lambda file, where=0.5: file.unlink(),
    "truncate": lambda file, where=0.5: os.truncate(file, int(where * file.stat().st_size)),
    "zero": lambda file, where=0.5: file.write_bytes(bytes(file.stat().st_size)),
    "flip": flip,
}


def append(writer, first, stop):
    for name, values in VALUES.items():
        writer.write(name, first, values[first:stop])
    writer.publish(stop)


def naming(file):
    return pytest.raises(library.InputError, match=f"^{re.escape(str(file))} ")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    store.create(path := tmp_path_factory.mktemp("whole") / "a.zarr", COLUMNS, {"dim": ["x", "v"]}, {})
    append(GrowingStore(path), 0, 5)
    return path


@pytest.fixture
def path(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "a.zarr")


@settings(max_examples=25)
@given(st.data(), st.sampled_from(sorted(HARMS)), st.floats(0, 0.99))
def test_any_harm_to_any_file_is_named_and_writing_from_there_mends_it(whole, tmp_path_factory, data, harm, where):
    path = shutil.copytree(whole, tmp_path_factory.mktemp("harmed") / "a.zarr")
    file = path / data.draw(st.sampled_from(sorted(str(file.relative_to(path)) for file in path.glob("*/c.*"))))
    HARMS[harm](file, where)
    with naming(file):
        open_checked(path).load()
    loss = Inventory(path).first_loss(read_bytes=2**20)
    assert loss.file == file
    writer = GrowingStore(path)
    writer.rewind(loss.row)
    append(writer, loss.row, 5)
    xarray.testing.assert_identical(open_checked(path).load(), xarray.open_zarr(whole).load())


@given(st.one_of(st.integers(-5, 4), st.slices(5), st.lists(st.integers(-5, 4), min_size=1)), st.slices(7))
def test_a_selection_needs_exactly_the_files_that_hold_it(whole, rows, particles):
    files = Inventory(whole).arrays["log_density"]
    held = {
        (
            row,
            particle // 6,
        )
        for row in np.atleast_1d(np.arange(5)[rows])
        for particle in range(7)[particles]
    }
    assert set(files.places((rows, particles))) == held


def test_the_other_frames_stay_readable_and_a_later_loss_is_seen(path):
    frames = pickle.loads(pickle.dumps(open_checked(path).chunk(time=1)))
    (file := path / "position/c.0.0").unlink()
    np.testing.assert_array_equal(frames.position[3:], VALUES["position"][3:])
    with naming(file):
        frames.position.mean().compute()


def test_an_old_copy_of_a_file_is_not_read_as_nan(tmp_path):
    store.create(path := tmp_path / "a.zarr", COLUMNS, {}, {})
    append(writer := GrowingStore(path), 0, 4)
    old = (file := path / "position/c.1.0").read_bytes()
    append(writer, 4, 5)
    file.write_bytes(old)
    with naming(file):
        open_checked(path).position[4, 0].load()
    assert Inventory(path).first_loss(read_bytes=2**20).row == 3


def test_a_check_reads_only_its_allowance_and_the_newest_files_first(path):
    flip(file := path / "position/c.0.0")
    assert Inventory(path).first_loss(read_bytes=file.stat().st_size).file == file
    os.utime(file, (0, 0))
    assert Inventory(path).first_loss(read_bytes=file.stat().st_size) is None


@pytest.mark.parametrize("harm", HARMS)
def test_a_writer_never_continues_a_file_that_was_harmed_under_it(path, harm):
    writer = GrowingStore(path)
    HARMS[harm](file := path / "position/c.1.0")
    with naming(file):
        writer.write("position", 5, np.ones((1, 7)))


@pytest.mark.parametrize("name", ["zarr.json", "dim/c/0"])
@pytest.mark.parametrize("harm", ["delete", "truncate", "zero"])
def test_lost_metadata_is_named(path, name, harm):
    HARMS[harm](path / name)
    with naming(path / name):
        open_checked(path)


def test_an_arrays_own_metadata_is_restored_if_lost_and_must_agree_if_not(path):
    (file := path / "position/zarr.json").unlink()
    GrowingStore(path).rewind(5)
    np.testing.assert_array_equal(xarray.open_zarr(path, consolidated=False).position, VALUES["position"])
    file.write_text(file.read_text().replace("float32", "int32"))
    with naming(file):
        open_checked(path)


@pytest.mark.parametrize("chunks", [((2, 7), None), ((1, 2), (1, 6))])
def test_an_added_variable_is_nan_before_and_guarded_after(path, chunks):
    writer = GrowingStore(path)
    writer.add({"new": Column(("time", "particle"), (7,), "i4", *chunks)})
    assert open_checked(path).new.isnull().all() and not list(path.glob("new/c.*"))
    writer.rewind(3)
    writer.write("new", 3, np.ones((2, 7)))
    append(writer, 3, 5)
    for frames in (open_checked(path), xarray.open_zarr(path)):
        np.testing.assert_array_equal(frames.new[:, 0], [np.nan] * 3 + [1, 1])
    assert Inventory(path).first_loss(read_bytes=2**20) is None
    (file := min(path.glob("new/c.*"))).unlink()
    with pytest.raises(LostData, match=file.name):
        open_checked(path).load()


READERS = {
    "open_run": lambda run: library.open_run(run).load(),
    "metrics": library.metrics,
    "report": lambda run: write_report(Folder.at(run)),
}


@pytest.mark.parametrize(("reader", "harm"), list(zip(READERS, ["flip", "delete", "truncate"], strict=True)))
def test_the_readers_of_a_run_name_the_file(finished, reader, harm):
    HARMS[harm](file := finished / "trajectory.zarr/position/c.0.0.0")
    with naming(file):
        READERS[reader](finished)


def test_the_density_names_a_lost_file_of_the_history(finished):
    (file := finished / "history.zarr/record/c.0.0").unlink()
    with naming(file):
        library.density(finished, 0.1, np.zeros((1, 2)))
