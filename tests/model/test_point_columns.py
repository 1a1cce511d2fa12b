"""Which columns of a table become a problem's coordinates."""

import csv

import numpy as np
import pandas as pd
import pytest

from msbtm import InputError, Particles, Problem
from msbtm.model.equation import equation_of
from msbtm.model.sampling import Draws

XV = ["x", "v"]
CLOUD = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=XV)
PAIRS = pd.MultiIndex.from_product([["a", "b"], range(20)])
FRAMES = {
    "plain": CLOUD,
    "filtered": CLOUD[CLOUD.x > 0],
    "sorted": CLOUD.sort_values("v"),
    "resampled": CLOUD.sample(40, replace=True, random_state=0),
    "joined": pd.concat([CLOUD[:20], CLOUD[20:].reset_index(drop=True)]),
    "labelled": CLOUD.rename(index="cell {}".format),
    "dated": CLOUD.set_axis(pd.date_range("2024-01-01", periods=40, freq="h")),
    "two levels": CLOUD.set_axis(PAIRS),
    "two levels of numbers": CLOUD.set_axis(pd.MultiIndex.from_product([range(2), range(20)])),
}
POINTS = [[0.5, -1.25], [2.5, 30.75], [-3.5, 4.0]]


def solved(points, names=None, columns=None):
    """The particles that a run would start from."""
    equation = equation_of(Problem(diffusion=1, initial=Particles(points, columns=columns), names=names))
    return equation.draw(Draws(len(equation.problem.initial.points))).tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "points.csv"


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " "}], ids=str)
@pytest.mark.parametrize("header", [XV, [0, 1]], ids=str)
@pytest.mark.parametrize("name", FRAMES)
def test_a_pandas_index_is_never_a_coordinate(path, name, header, style):
    frame = FRAMES[name].set_axis(header, axis=1)
    frame.to_csv(path, **style)
    assert solved(path) == solved(path, XV) == solved(frame) == frame.values.tolist()
    assert Particles(path).points.tolist() == frame.values.tolist()


@pytest.mark.parametrize("header", [XV, [0, 1]], ids=str)
@pytest.mark.parametrize("name", FRAMES)
def test_nor_is_one_that_was_read_back_and_saved_again(path, name, header):
    FRAMES[name].set_axis(header, axis=1).to_csv(path)
    for index in (False, True, True):
        frame = pd.read_csv(path)
        frame.to_csv(path, index=index)
        assert solved(path) == solved(frame)
        np.testing.assert_allclose(solved(path), FRAMES[name], rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", FRAMES)
def test_an_index_with_a_name_or_no_header_is_dropped_or_refused(path, name):
    frame = FRAMES[name].rename_axis(["run", "particle"][-FRAMES[name].index.nlevels :])
    for header in (False, True):
        frame.to_csv(path, header=header)
        if name == "labelled":
            assert solved(path) == frame.values.tolist()
        else:
            with pytest.raises(InputError, match=r"columns=\[|leave the column out"):
                solved(path)
        levels = frame.index.nlevels
        assert solved(path, columns=[levels, levels + 1]) == frame.values.tolist()
    assert solved(path, XV) == solved(frame) == frame.values.tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_numbers_that_pandas_gives_columns_are_no_point(path, dim, dtype):
    pd.DataFrame(points := CLOUD.values[:, :dim].astype(dtype)).to_csv(path, index=False)
    np.testing.assert_array_equal(np.array(solved(path), dtype), points)


def test_named_columns_are_found_among_text_and_gaps(path):
    frame = CLOUD.assign(note=['a, "b"', None, "two\nlines", "3"] * 10, mass=[np.nan, 1.5] * 20)[
        ["note", "v", "x", "mass"]
    ][CLOUD.x > 0]
    expected = frame[XV].values.tolist()
    for style in ({}, {"index": False}, {"quoting": csv.QUOTE_ALL}, {"sep": ";", "decimal": ","}):
        frame.to_csv(path, **style)
        for table in (path, frame):
            assert solved(table, XV) == solved(table, columns=XV) == solved(table, ["a", "b"], [2, 1]) == expected
    assert solved(frame.set_index("x"), XV) == expected
    assert solved(frame[["mass", "v", "x"]].values, columns=[2, 1]) == expected


@pytest.mark.parametrize("names", [None, XV])
@pytest.mark.parametrize(
    "text",
    [
        '"","x","v"\n"7",0.5,-1.25\n"2",2.5,30.75\n"2.1",-3.5,4\n',  # R's write.csv
        '"";"x";"v"\n"7";0,5;-1,25\n"2";2,5;30,75\n"2.1";-3,5;4\n',  # write.csv2
        '"x" "v"\n"7" 0.5 -1.25\n"2" 2.5 30.75\n"4" -3.5 4\n',  # write.table
        '"V1" "V2"\n"Mazda RX4" 0.5 -1.25\n"Fiat 128" 2.5 30.75\n"Valiant" -3.5 4\n',
        "x\tv\n7\t0.5\t-1.25\n2\t2.5\t30.75\n4\t-3.5\t4\n",  # quote = FALSE
        "x v\n7 0.5 -1.25\n2 2.5 30.75\n2.1 -3.5 4\n",
        "Results,,,\n,,,\n,x,v,\n,0.5,-1.25,\n,2.5,30.75,\n,-3.5,4,\n,,,\n",
        "x,v,remark\n0.5,-1.25,\n2.5,30.75,\n-3.5,4,\n",
        "Results\n0.5,-1.25\n2.5,30.75\n-3.5,4\n",
        "Run 5\n0.5\t-1.25\n2.5\t30.75\n-3.5\t4\n",
        "N,3\n,0.5,-1.25\n,2.5,30.75\n,-3.5,4\n",
        "position,speed\n0.5,-1.25\n2.5,30.75\n-3.5,4\n",
        "x1,x2\n0.5,-1.25\n2.5,30.75\n-3.5,4\n",
    ],
)
def test_tables_from_r_and_spreadsheets(path, text, names):
    path.write_text(text)
    assert solved(path, names) == POINTS


@pytest.mark.parametrize("header", ["v,x", "V,X", "v (m/s),x [m]", "# v,x", "v,x\nm/s,m", "mean,mean\nv,x"])
def test_columns_are_put_in_the_order_of_the_names(path, header):
    path.write_text(header + "\n-1.25,0.5\n30.75,2.5\n4,-3.5\n")
    assert solved(path, XV) == POINTS


def test_whole_numbers_are_a_coordinate_where_the_problem_or_header_shows_it(path):
    points = [[31, 0.5], [25, 1.5], [47, 2.5]]
    frame = pd.DataFrame(points, columns=["age", "income"])
    frame.to_csv(path, index=False)
    assert solved(path, ["a", "b"]) == solved(frame, ["a", "b"]) == solved(path, columns=[0, 1]) == points
    path.write_text("x,v\n0,1\n1,1.5\n2,2.5\n")
    assert solved(path, XV) == [[0, 1], [1, 1.5], [2, 2.5]]


def test_problems_can_share_a_start_and_see_changes_to_its_points():
    start = Particles(CLOUD)
    swapped = equation_of(Problem(diffusion=1, initial=start, names=["v", "x"]))
    start.points = start.points + 1
    kept = equation_of(Problem(diffusion=1, initial=start, names=XV))
    np.testing.assert_array_equal(swapped.draw(Draws(40)), CLOUD[["v", "x"]])
    np.testing.assert_array_equal(kept.draw(Draws(40)), CLOUD + 1)


@pytest.mark.parametrize(
    ("text", "names", "columns", "message"),
    [
        ("v,pos\n0.5,1.5\n", XV, None, r"v, pos would be read as x, v, against their names.*columns=\["),
        ("x,v\n0.5,1.5\n", XV, ["v", "x"], "against their names"),
        ("a,b,c\n0.5,1.5,2.5\n", XV, None, r"columns are a, b, c, but the coordinates are x, v.*columns=\["),
        ('"","X","pos","v"\n"1",7,0.5,1.5\n', XV, None, "columns are X, pos, v"),
        ("x,v\n0,5,1,5\n2,5,3,5\n", XV, None, "columns are 0, 1, 2, 3"),
        ("x,v,x\n0.5,1.5,2.5\n", XV, None, "2 columns named 'x'"),
        (",x,v\n0.1,0.5,1.5\n0.2,2.5,3.5\n", None, None, "may number the rows"),
        ("x,v,\n0.5,1.5,7\n2.5,3.5,2\n", None, None, "column 2 may number the rows"),
        ("name,x,v\na,0.5,1.5\nb,1.0,2.0\nTotal,1.5,3.5\n", XV, None, "line 4: 'Total' seems to sum up"),
        ("name,x,v,m\na,about 1,1.5,1\nb,1.0,2.0,\n", XV, None, "line 2: 'about 1'"),
        ("name,x,v\na,#REF!,#REF!\nb,1.0,2.0\n", XV, None, "line 2: '#REF!'"),
        ('name,x,v\n"a\nb",0.5,1.5\nc,1.0,nan\n', XV, None, "line 4: 'nan'"),
        ("x,v,note\n0.5,1.5,a\n", None, None, "line 2: 'a'.*leave the column out"),
        ("x,v,m\n0.5,,1\n1.5,2.5,1\n", XV, None, "line 2: a value is missing"),
        ("pos,speed\n0.5,1.5\n", None, ["pos", "sped"], "Did you mean 'speed'"),
        ("0.5,1.5\n", None, XV, "no header, so choose by number"),
        (",x,v\n3,0.5,1.5\n", None, [1, 2], "from 0 to 1: the index does not count"),
        (",1,2\n3,0.5,1.5\n", None, [0, 1], "no column '0'"),
        ("x,v\n0.5,1.5\n", None, ["x", 0], "chosen twice"),
        ("x,v\n0.5,1.5\n", XV, ["x"], "chosen columns are x, but"),
        *(("x,v\n0.5,1.5\n", None, bad, "list of names or numbers") for bad in ([], 1.5, [True, False], {"x", "v"})),
    ],
)
def test_an_unclear_choice_is_refused_with_its_remedy(path, text, names, columns, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        solved(path, names, columns)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (CLOUD[:0], r"shape \(0, 2\)"),
        (CLOUD.assign(v=pd.array([1, None] * 20)), "point 2 holds NaN"),
        (CLOUD.assign(v=pd.Timestamp("2024-01-01")), "column 'v': not every value is a real number"),
        (CLOUD.assign(v=1j), "column 'v'"),
        (CLOUD[CLOUD.x > 0].reset_index(), "column index may number the rows"),
    ],
)
def test_an_unusable_data_frame_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        solved(frame)
