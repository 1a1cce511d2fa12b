import os
import threading

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.core import codec_pipeline
from zarr.core.buffer import default_buffer_prototype

from msbtm.storage import store
from msbtm.storage.store import Column, GrowingStore, Piece

COLUMNS = {
    "time": Column(("time",), (), "f8", (4,)),
    "x": Column(("time", "particle"), (5,), "f4", (3, 2), (3, 4)),
}


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from(["append", "killed", "rewind"]), st.integers(1, 5)), min_size=3, max_size=6))
def test_a_reader_sees_exactly_the_published_rows(tmp_path_factory, actions):
    path = tmp_path_factory.mktemp("store") / "a.zarr"
    store.create(path, COLUMNS, {}, {})
    expected = []
    for number, (action, count) in enumerate(actions):
        writer = GrowingStore(path)
        if action == "rewind":
            del expected[-count:]
            writer.rewind(len(expected))
        else:
            writer.write("time", len(expected), np.arange(count) + len(expected))
            writer.write("x", len(expected), np.full((count, 5), number))
        if action == "append":
            expected += [number] * count
            writer.publish(len(expected))
        for consolidated in (True, False):
            assert xarray.open_zarr(path, consolidated=consolidated).x.values.tolist() == [
                [value] * 5 for value in expected
            ]


def test_every_chunk_is_synced_whichever_way_zarr_writes_it(tmp_path, monkeypatch):
    store.create(path := tmp_path / "a.zarr", COLUMNS, {}, {})
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    # Older versions lack the fused pipeline, so the method that it calls is also called here.
    pipeline = getattr(codec_pipeline, "FusedCodecPipeline", codec_pipeline.BatchedCodecPipeline)
    with zarr.config.set({"codec_pipeline.path": f"{pipeline.__module__}.{pipeline.__name__}"}):
        GrowingStore(path).write("x", 0, np.ones((2, 5)))
    store._DurableStore(path).set_sync("time/c.0", default_buffer_prototype().buffer.from_bytes(b"1"))
    assert len(synced) == 3 and synced == {file.stat().st_ino for file in path.glob("*/c.*")}


def sharded_store(path, dtype="f4", row_shape=(21, 2)):
    """Make a store with three files a row. The last has one short chunk, and room for another."""
    column = Column(
        ("time", "particle", "dim")[: 1 + len(row_shape)],
        row_shape,
        dtype,
        (1, 3, *row_shape[1:]),
        (1, 9, *row_shape[1:]),
    )
    store.create(path, {"time": COLUMNS["time"], "x": column}, {}, {})
    return GrowingStore(path, threads=3)


@pytest.mark.parametrize(("dtype", "row_shape"), [("f4", (20, 2)), ("f8", (23,))])
@pytest.mark.parametrize("cuts", [(), (9,), (4, 7, 19)])
def test_shards_have_the_bytes_that_zarr_would_write(tmp_path, dtype, row_shape, cuts):
    values = np.asfortranarray(np.random.default_rng(0).normal(size=(2, *row_shape)))
    values[1, :9] = np.nan
    writer = sharded_store(ours := tmp_path / "ours.zarr", dtype, row_shape)
    for first, part in zip((0, *cuts), np.split(values, cuts, axis=1), strict=True):  # As processes take turns
        writer.write("x", 0, part, first)
    sharded_store(theirs := tmp_path / "theirs.zarr", dtype, row_shape).publish(2)
    with zarr.config.set({"array.write_empty_chunks": True}):
        zarr.open_array(theirs / "x")[:] = values
    found, expected = ({file.name: file.read_bytes() for file in path.glob("x/c.*")} for path in (ours, theirs))
    assert found == expected and len(found) == 6


def test_whole_shards_are_synced_side_by_side_and_without_zarr(tmp_path, monkeypatch):
    writer, together, synced = sharded_store(path := tmp_path / "a.zarr"), threading.Barrier(3, timeout=20), set()

    def sync(descriptor):
        together.wait()
        synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.delattr(zarr.Array, "__setitem__")
    writer.write("x", 0, np.ones((1, 21, 2)))
    assert len(synced) == 3 and synced == {file.stat().st_ino for file in path.glob("x/c.*")}


def test_one_file_that_cannot_be_written_fails_the_call_and_leaves_no_part(tmp_path):
    writer = sharded_store(path := tmp_path / "a.zarr")
    (path / "x/c.0.1.0").mkdir()
    with pytest.raises(IsADirectoryError):
        writer.write_all([Piece("time", 0, np.zeros(1)), Piece("x", 0, np.ones((1, 21, 2)))])
    assert not list(path.glob("*/*.partial"))
