"""A table is split as its header is, whatever its labels hold."""

import csv
import itertools
import random

import numpy as np
import pandas as pd
import pytest

from msbtm import InputError, Particles

POINTS = [[0.5, -1.25], [2.5, 30.75], [-3.5, 4.0], [1.5, 0.25]]
LABELS = [
    "cell {}",
    "a, b",
    "run {}; left",
    "{} 7",
    "a;{};b",
    "x, {}, y",
    "dose {}.5 mg",
    'the "{}" one',
    "a|{}",
    "p{}",
]
LABEL_NAMES = ["name", "cell name", "name, in full", "run; side", "plate 1 well"]
NAMES = [["position", "velocity"], ["x position", "x velocity"], ["x, mm", "v, mm/s"], ["x 1", "x 2"], ["x;1", "v"]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "points.txt"


def read(path, columns=None):
    return Particles(path, columns=columns).points.tolist()


def write(path, header, row, decimal="."):
    """`row` places its number n and the coordinates x and v."""
    spelt = [[str(value).replace(".", decimal) for value in point] for point in POINTS]
    path.write_text("\n".join([header, *(row.format(n=n, x=x, v=v) for n, (x, v) in enumerate(spelt))]))


@pytest.mark.parametrize(
    ("header", "row", "decimal"),
    [
        ("name\tposition\tvelocity", "cell {n}\t{x}\t{v}", "."),
        ("name\tposition\tvelocity", "plate 3 well {n}\t{x}\t{v}", ","),
        ("cell name\tposition\tvelocity", "cell {n}\t{x}\t{v}", "."),
        ("Four cells in May\n# name\tposition\tvelocity", "cell {n}\t{x}\t{v}", "."),
        ("name,position,velocity", "run 1 2 3 {n}; left,{x},{v}", "."),
        ("name;position;velocity", "a, 1, 2, {n}, b;{x};{v}", ","),
        ("", "cell {n}\t{x}\t{v}", "."),
        ("", "cell {n} | {x} | {v}", "."),
    ],
)
def test_a_label_with_a_space_or_a_separator_is_one_cell(path, header, row, decimal):
    write(path, header, row, decimal)
    assert read(path) == read(path, [1, 2]) == POINTS
    if header:
        assert read(path, ["position", "velocity"]) == POINTS


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("x position\tname\tx velocity", "{x}\tcell {n}\t{v}", ["x position", "x velocity"]),
        ("x\tv\tname", "{x}\t{v}\t{n} 7", ["x", "v"]),
        ("x\tv\tname, year", "{x}\t{v}\tleft, 202{n}", ["x", "v"]),
        ("x pos\tv pos", "cell {n}\t{x}\t{v}", ["x pos", "v pos"]),  # R's row names
        ("v x", "{v}\t{x}", ["x", "v"]),
    ],
)
def test_the_header_names_its_own_columns(path, header, row, names):
    write(path, header, row)
    assert read(path, names) == POINTS


@pytest.mark.parametrize(
    ("heading", "row", "decimal"),
    [
        ("Run 5\nposition velocity", "{x} {v}", ","),
        ("Results, May", "{x};{v}", ","),
        ("Results, May", "cell {n},{x},{v}", "."),
        ("Results of May", "cell {n}\t{x}\t{v}", "."),
        ("", "p{n} {x} {v}", ","),
    ],
)
def test_titles_and_decimal_commas_do_not_choose_the_separator(path, heading, row, decimal):
    write(path, heading, row, decimal)
    assert read(path) == POINTS


@pytest.mark.parametrize("name", ["x position", "x, mm"])
def test_a_lone_column_keeps_its_whole_name(path, name):
    write(path, name, "{x}")
    assert read(path, [name]) == [[x] for x, _ in POINTS]


@pytest.mark.parametrize("row", ["{x} 1.5\t{v}", "{x},\t1.5,\t{v}", "{x}; 1.5; {v}", "p{n}\t{x} 1.5\t{v}"])
def test_numbers_are_not_taken_for_a_label(path, row):
    write(path, "", row)
    assert read(path) == [[x, 1.5, v] for x, v in POINTS]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("name x v", "cell {n} {x} {v}", "line 1 names 3 columns, but line 2 has 4.*quotes"),
        ("x v name", "{x} {v} cell {n}", "names 3 columns"),
        ("id x v name", "{n} {x} {v} left cell", "names 4 columns"),
        ("name,x,v", "cell,{n},{x},{v}", "names 3 columns"),
        ("x\tv", "1 23{n},5\t2 34{n},5", "names 2 columns"),
        ("", "a;{n}.5;b,{x},{v}", "split at ';' or at ','.*header"),
        ("Results, May", "{n},5;left", "split at ',' or at ';'"),
        ("", "cell {n},5", "split at ',' or at ' '"),
    ],
)
def test_a_table_that_splits_in_two_ways_is_refused(path, header, row, message):
    write(path, header, row)
    with pytest.raises(InputError, match=message):
        read(path, [1])


@pytest.mark.parametrize(
    ("header", "wanted", "place"),
    [
        ("POSITION,VELOCITY", "position", 0),
        ("Position (m),Velocity [m/s]", "velocity", 1),
        ("X,x", "x", 1),
        ("X (m),X (mm)", "x (mm)", 1),
        ("x,0 (m)", 0, 0),
    ],
)
def test_columns_forgives_case_and_units_after_exact_names(path, header, wanted, place):
    write(path, header, "{x},{v}")
    assert read(path, [wanted]) == read(path, [place]) == [[point[place]] for point in POINTS]
    assert Particles(pd.read_csv(path), columns=[wanted]).points.tolist() == read(path, [place])


@pytest.mark.parametrize(
    ("header", "wanted", "message"),
    [
        ("POSITION,Position", "position", "'position' could be any of POSITION, Position"),
        ("x (m),x (mm)", "x", r"could be any of x \(m\), x \(mm\)"),
        ("x (mm),v", "x (m)", "no column 'x"),
    ],
)
def test_a_loose_name_must_mean_one_column(path, header, wanted, message):
    write(path, header, "{x},{v}")
    with pytest.raises(InputError, match=message):
        read(path, [wanted])


@pytest.mark.parametrize("seed", range(4))
def test_what_pandas_writes_reads_back(path, seed):
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    for separator, _ in itertools.product(",;\t| ", range(20)):
        names = pick.choice(NAMES)[: pick.randint(1, 2)]
        points = rng.normal(size=(pick.choice([2, 5, 120]), len(names))).round(pick.choice([2, 6]))
        frame = pd.DataFrame(points, columns=names)
        for name in pick.sample(LABEL_NAMES, pick.randint(1, 2)):
            forms = pick.sample(LABELS, pick.randint(1, 2))
            labels = [pick.choice(forms).format(row) for row in frame.index]
            frame.insert(pick.randint(0, frame.shape[1]), name, labels)
        frame.to_csv(
            path,
            sep=separator,
            decimal=pick.choice(".," if separator in ";\t" else "."),
            index=separator != " " and pick.random() < 0.3,
            quoting=pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        places = [frame.columns.get_loc(name) for name in names]
        assert read(path, names) == read(path, places) == points.tolist(), path.read_text()[:300]
