import os

import numpy as np
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.core import codec_pipeline
from zarr.core.buffer import default_buffer_prototype

from msbtm.storage import store
from msbtm.storage.store import Column, GrowingStore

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
