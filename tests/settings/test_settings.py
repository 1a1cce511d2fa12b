import pytest
from hypothesis import given
from hypothesis import strategies as st

from msbtm import InputError
from msbtm.settings.frame_times import frame_count, next_frame_time
from msbtm.settings.reading import parse_assignments, read_study
from msbtm.settings.schema import FIELDS, resolve


@pytest.mark.parametrize(
    ("given_settings", "message"),
    [
        ({"partcles": 5}, "Did you mean 'particles'"),
        ({"time.ned": 5}, "Did you mean 'time.end'"),
        ({"time.seed": 5}, "above the first"),
        ({"particles": 0}, "from 16 to 1,000,000,000, not 0"),
        ({"particles": True}, "whole number"),
        ({"time.step": -1}, 'above 0 or "auto"'),
        ({"time.end": float("nan")}, "must be a number"),
        ({"time.end": -1}, "above time.start"),
        ({"recipe": "quick"}, '"fast" or "paper"'),
        ({"baselines": ["ode"]}, '"sde" or "noise_free"'),
        ({"output.every": 1e-9}, "at most 1,000,000 frames"),
    ],
)
def test_a_bad_setting_gets_its_remedy(given_settings, message):
    with pytest.raises(InputError, match=message):
        resolve(given_settings)


@given(
    st.sampled_from(sorted(FIELDS)),
    st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists),
)
def test_any_value_is_taken_or_refused_cleanly(name, value):
    try:
        settings = resolve({name: value})
    except InputError as error:
        assert "." in str(error)
    else:
        assert resolve(settings.flat()) == settings


def test_a_recipe_is_only_defaults():
    settings = resolve({"recipe": "paper", "time.integrator": "heun"})
    assert (settings.time.integrator, settings.time.step, settings.training.loss) == (
        "heun",
        5e-4,
        "denoising",
    )


def test_assignments_survive_the_shell():
    changes = parse_assignments(
        ["particles=1e4", "baselines=[sde, noise_free]", "time.end=.5", "parameters.tag=a=b $x", "slurm.time=04:00:00"]
    )
    settings = resolve(changes)
    assert (settings.particles, settings.baselines, settings.time.end) == (10_000, ["sde", "noise_free"], 0.5)
    assert settings.parameters == {"tag": "a=b $x"} and settings.slurm.time == "04:00:00"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_settings_files_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes('problem = "harmonic"\r\n\r\n[time]\r\nend = 2.5 # é\r\n'.encode(encoding))
    assert read_study(str(tmp_path / "a.toml")).given == {"problem": "harmonic", "time.end": 2.5}


@pytest.mark.parametrize(
    ("line", "hint"),
    [("time.end = 2,5", "decimal point"), ("recipe = “fast”", "curly"), ("recipe = paper", "quotation")],
)
def test_broken_toml_names_the_line_and_the_cause(tmp_path, line, hint):
    (tmp_path / "a.toml").write_text(f'problem = "harmonic"\n{line}\n')
    with pytest.raises(InputError, match=f"line 2.*{hint}"):
        read_study(str(tmp_path / "a.toml"))


@given(st.integers(-500, 500), st.integers(1, 900), st.integers(1, 99))
def test_frames_fall_on_round_times_and_on_the_end(first, length, gap):
    start, end, every = first / 100, (first + length) / 100, gap / 100
    times = [start]
    while times[-1] < end:
        times.append(next_frame_time(start, end, every, times[-1]))
    assert times == [tick / 100 for tick in (*range(first, first + length, gap), first + length)]
    assert len(times) == frame_count(start, end, every)
