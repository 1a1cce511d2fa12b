import numpy as np
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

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
