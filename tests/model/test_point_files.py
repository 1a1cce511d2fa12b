import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msbtm import InputError, Particles

POINTS = [[0.5, -1.25], [2e-05, 30.75], [-3.5, 4.0]]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("  ", ".")]),
    st.sampled_from([[], ["x{}v"], ["Résultats of May", "", '"x"{}"v"'], ["# a note"]]),
)
def test_a_table_as_people_save_it_reads_as_the_clean_one(tmp_path_factory, encoding, newline, marks, heading):
    (separator, decimal), path = marks, tmp_path_factory.mktemp("points") / "points.csv"
    rows = [separator.join(str(value).replace(".", decimal) for value in row) for row in POINTS]
    path.write_bytes(newline.join([line.format(separator) for line in heading] + rows).encode(encoding))
    assert Particles(path).points.tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row of numbers"),
        ("1.0,2.0\n3.0\n", "line 2: 1 values"),
        ("1.0,2.0\n3.0,nan\n", "line 2: 'nan'"),
        ("x,v\n#DIV/0!,2.0\n3.0,4.0\n", "line 2: '#DIV/0!'"),
        ("about 1.0,2.0\n3.0,4.0\n", "line 1"),
        ("1.0 m,2.0\n3.0,4.0\n", "line 1"),
        ("1,5\n4,1E-05\n", "decimal comma, or two"),
        ("0,0.5\n1,0.7\n2,0.1\n", "number the rows"),
        ("0,1\n0.5,1.5\n0.7,2.5\n", "could be a header"),
        ("x,v\n,1.5\n0.5,2.5\n", "line 2: a value is missing"),
        (",3\n1,2\n4,5\n", "line 1: a value is missing"),
        ("x,v\nUSD 1.5,2.0\nUSD 2.5,4.0\n", "line 2: 'USD 1.5'"),
        ("0\n0.5\n0.7\n", "could be a header"),
        ("1,234;5,678\n2,345;6,789\n", "decimals or thousands"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        _ = Particles(tmp_path / "points.csv").points


def test_npy_files_must_hold_plain_numbers(tmp_path):
    np.save(tmp_path / "good.npy", POINTS)
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    assert Particles(tmp_path / "good.npy").points.tolist() == POINTS
    with pytest.raises(InputError, match="not a whole array of numbers"):
        Particles(tmp_path / "pickled.npy")
