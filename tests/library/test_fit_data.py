"""A fit's data as people keep them: read right, or refused by their cause. Nothing here is run."""

import numpy as np
import pandas as pd
import pytest

import msbtm
from msbtm.fitting.data import Reader, conditions_in
from msbtm.fitting.exit_times import UNDECIDED
from msbtm.model.equation import equation_of
from validation import fits

TIMES = np.linspace(0.105, 0.895, 80).round(3)
CORRECT, STRENGTH = np.arange(80) % 4 > 0, np.repeat([0.0, 0.5], 40)
LABELS = {1: "upper", 0: "lower"}


def plane(names):
    return msbtm.Problem(diffusion=1.0, initial=msbtm.Gaussian([0, 0], 1), names=names)


def read(data, problem=None, observed=None):
    """Each condition's parameters and observations, and the doubts."""
    reader, equation = Reader((0, np.inf), observed), equation_of(problem or fits.decision(1.0, 1.0))
    return [(fixed, reader.observations(own, equation)) for fixed, own in conditions_in(data)], list(reader.doubts)


def rows(data, *arguments):
    [(_, [observation])], _ = read(data, *arguments)
    return observation.rows.values


def saved(folder, text):
    (folder / "data.csv").write_text(text)
    return folder / "data.csv"


TRIALS = pd.DataFrame({"subject": "ann", "RT (s)": TIMES, "strength": STRENGTH, "correct": CORRECT.astype(float)})
FORMS = {
    "frame": lambda folder: TRIALS,
    "booleans": lambda folder: TRIALS.assign(correct=CORRECT),
    "categories": lambda folder: TRIALS.astype({"subject": "category"}).assign(correct=pd.array(CORRECT, "Int64")),
    "csv": lambda folder: saved(folder, TRIALS.to_csv()),
    "words for truth": lambda folder: saved(folder, TRIALS.assign(correct=CORRECT).to_csv(index=False).upper()),
    "semicolons": lambda folder: saved(folder, "Day one\n" + TRIALS.to_csv(sep=";", decimal=",", index=False)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_long_table_is_split_into_its_conditions(form, tmp_path):
    data = msbtm.Observations(FORMS[form](tmp_path), time="rt", exit="correct", labels=LABELS, conditions=["strength"])
    found, _ = read(data)
    assert [fixed for fixed, _ in found] == [{"strength": 0.0}, {"strength": 0.5}]
    assert np.vstack([own.rows.values for _, [own] in found]).tolist() == np.column_stack([TIMES, ~CORRECT]).tolist()


@pytest.mark.parametrize("in_a_file", [False, True])
def test_an_empty_exit_is_undecided_and_rows_that_are_left_out_may_be_faulty(in_a_file, tmp_path):
    table = pd.DataFrame({"who": [1] * 80 + [2], "time": [*TIMES, np.nan], "side": ["upper", None] * 40 + ["left"]})
    source = saved(tmp_path, table.to_csv(index=False)) if in_a_file else table
    assert rows(msbtm.Observations(source, exit="side", where={"who": 1})).tolist() == [
        [t, UNDECIDED if at % 2 else 0] for at, t in enumerate(TIMES)
    ]
    with pytest.raises(msbtm.InputError, match=r"(point|row) 81 "):
        msbtm.Observations(source, exit="side", where={"who": [1, 2]})


def test_snapshots_come_from_a_long_table_by_their_names():
    table = pd.DataFrame({"cell": range(80), "v": TIMES, "t": STRENGTH + 1, "u": -TIMES, "dose": "high"})
    [(fixed, [early, late])], doubts = read(msbtm.Observations(table, time="t", conditions="dose"), plane(["u", "v"]))
    assert (fixed, early.times, late.times, doubts) == ({"dose": "high"}, [1], [1.5], [])
    assert late.rows.values.tolist() == [[-t, t] for t in TIMES[40:]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "latency"}, "no column 'latency'"),
        ({"labels": {1: "upper"}}, "row 1 has 0.0 in the column correct. Give its exit's name in `labels`"),
        ({"labels": None}, "in `labels`"),
        ({"labels": {1: "uper", 0: "lower"}}, "no such exit. Did you mean 'upper'"),
        ({"where": {"subject": "bob"}}, r"no row is left with 'bob'.*\['ann'\]"),
        ({"conditions": {"level": "rt"}}, "chosen twice"),
        ({"conditions": ["subject", "strength"], "where": {"correct": 0}}, "strength = 0.0: there are 10 rows"),
    ],
)
def test_a_long_table_is_refused_by_its_cause(arguments, message):
    with pytest.raises(msbtm.InputError, match=message):
        read(msbtm.Observations(TRIALS, **{"time": "rt", "exit": "correct", "labels": LABELS} | arguments))


@pytest.mark.parametrize("header", [("id", "v"), ("x", "x_err"), ("speed", "sd")])
def test_a_label_or_an_error_bar_is_no_coordinate(header):
    table = pd.DataFrame(dict(zip(header, (np.arange(80)[::-1], TIMES), strict=True)))
    for names in (["p", "q"], None):
        with pytest.raises(msbtm.InputError, match="seems to be no coordinate"):
            read({1: table}, plane(names))
    assert rows({1: table}, plane(["p", "q"]), {"q": header[1]}).tolist() == TIMES[:, None].tolist()


def test_columns_are_chosen_by_name_and_other_names_are_doubted():
    assert rows({1: pd.DataFrame({"id": range(80), "v": TIMES})}, plane(["u", "v"]))[:, 0].tolist() == TIMES.tolist()
    table = pd.DataFrame({"a": -TIMES, "b": TIMES})
    assert (
        "a, b were read as u, v" in read({1: table}, plane(["u", "v"]))[1][0] and not read({1: table}, plane(None))[1]
    )


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (lambda folder: saved(folder, pd.Series([*TIMES, None, 1], name="time").to_csv(index=False)), "line 82: a val"),
        (lambda folder: pd.array([*TIMES, None], "Float64"), "row 81 is masked"),
        (lambda folder: np.ma.masked_greater(TIMES, 0.89), "row 80 is masked"),
        (lambda folder: pd.Series(pd.to_timedelta(TIMES, "s")), "durations are not numbers"),
        (lambda folder: pd.DataFrame({"time": pd.to_timedelta(TIMES, "s")}), "durations are not numbers"),
        (lambda folder: (TIMES * 1000).astype("timedelta64[ms]"), "durations are not numbers"),
    ],
)
def test_gaps_and_durations_are_refused(times, message, tmp_path):
    with pytest.raises(msbtm.InputError, match=message):
        read({"upper": times(tmp_path), "lower": []})


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{t}\n" for t in TIMES).replace(".", ","),
        "Time\n" + "".join(f"{t}\n" for t in TIMES).replace(".", ","),
        "trial;Time\n" + "".join(f"{at};{t}\n" for at, t in enumerate(TIMES)).replace(".", ","),
    ],
    ids=["bare", "headed", "numbered"],
)
def test_times_are_read_as_typed(text, tmp_path):
    assert rows({"upper": saved(tmp_path, text), "lower": []})[:, 0].tolist() == TIMES.tolist()


def test_two_columns_of_whole_numbers_are_not_taken_for_one_of_decimals(tmp_path):
    with pytest.raises(msbtm.InputError, match="decimal comma, or two"):
        read({"upper": saved(tmp_path, "".join(f"{1 + at // 40},{at + 950}\n" for at in range(80))), "lower": []})


@pytest.mark.parametrize(
    "none", [pd.Series([], dtype=float), pd.DataFrame({"time": []}), "", "time\n", '""\n'], ids=repr
)
def test_an_exit_that_nobody_took_has_a_count_of_0(none, tmp_path):
    none = saved(tmp_path, none) if isinstance(none, str) else none
    assert rows({"lower": TIMES, "upper": none}).tolist() == [[t, 1] for t in TIMES]


def test_undecided_trials_hand_their_weight_to_those_that_last_longer():
    """Exponential times, given up at other such times. The plain share of exits would be a third too low."""
    own, given_up = np.random.default_rng(0).exponential([[1], [2]], (2, 20_000))
    table = pd.DataFrame({"time": np.minimum(own, given_up), "exit": np.where(own < given_up, "upper", "")})
    [(_, [trials])], _ = read(msbtm.Observations(table, exit="exit"))
    assert trials.data[: 2 * len(trials.times) : 2] == pytest.approx(1 - np.exp(-np.array(trials.times)), abs=0.01)


def test_numbers_count_the_whole_tables_columns_and_a_spare_column_is_doubted():
    data = msbtm.Observations(np.column_stack([1 + 0 * TIMES, TIMES, -TIMES]), time=0)
    assert rows(data, plane(None), {"x0": 1})[:, 0].tolist() == TIMES.tolist()
    table = pd.DataFrame({"time": 1.0, "replicate": STRENGTH, "x1": TIMES})
    assert "replicate, x1 were read as x0, x1" in read(msbtm.Observations(table), plane(None))[1][0]


def test_words_that_resemble_gaps_are_labels(tmp_path):
    table = pd.DataFrame(
        {"time": TIMES, "ion": ["Na", "inf", None, "Na"] * 20, "drug": np.repeat(["none", "high"], 40)}
    )
    for source in (table, saved(tmp_path, table.to_csv(index=False))):
        found, _ = read(
            msbtm.Observations(source, exit="ion", labels={"Na": "upper", "inf": "lower"}, conditions="drug")
        )
        assert [fixed["drug"] for fixed, _ in found] == ["none", "high"]
        assert found[0][1][0].rows.values[:4, 1].tolist() == [0, 1, UNDECIDED, 0]


def test_a_timeout_with_no_time_is_not_dropped(tmp_path):
    table = pd.DataFrame({"time": TIMES, "side": "upper"})
    table.iloc[5] = np.nan
    for source in (table, saved(tmp_path, table.to_csv(index=False))):
        with pytest.raises(msbtm.InputError, match="give it the deadline as its time"):
            msbtm.Observations(source, exit="side")


def test_decimal_commas_hold_beside_a_gap_in_a_row_that_is_left_out(tmp_path):
    table = pd.concat([TRIALS, pd.DataFrame({"subject": ["bob"], "correct": 1.0})])
    source = saved(tmp_path, table.to_csv(sep=";", decimal=",", index=False))
    arguments = {"time": "rt", "exit": "correct", "labels": LABELS, "conditions": "strength"}
    found, _ = read(msbtm.Observations(source, where={"subject": "ann"}, **arguments))
    assert found[1][0] == {"strength": 0.5} and found[1][1][0].rows.values[:, 0].tolist() == TIMES[40:].tolist()
