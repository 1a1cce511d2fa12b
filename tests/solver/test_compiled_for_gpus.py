"""The step as XLA's real GPU back end compiles it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from validation.hlo import Module

ROOT = Path(__file__).parents[2]
PROGRAM = """
%halved (whole: f32[100,4]) -> f32[50,4] {
  %whole = f32[100,4]{1,0} parameter(0)
  ROOT %half = f32[50,4]{1,0} slice(%whole), slice={[0:50], [0:4]}
}

%turn (x: f32[100,4]) -> f32[100,4] {
  %x = f32[100,4]{1,0} parameter(0)
  %part = f32[50,4]{1,0} fusion(%x), kind=kLoop, calls=%halved
  %gram = (f32[4,4]{1,0}, s8[4096]{0}) custom-call(%part, %part), custom_call_target="product"
  %sent = f32[100,4]{1,0} all-reduce-start(%x), to_apply=%add
  ROOT %summed = f32[100,4]{1,0} all-reduce-done(%sent)
}

ENTRY %main (x: f32[100,4]) -> f32[100,4] {
  %x = f32[100,4]{1,0} parameter(0)
  %thrice = f32[100,4]{1,0} while(%x), condition=%test, body=%turn, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %until = f32[100,4]{1,0} while(%thrice), condition=%test, body=%turn
}
"""


def test_a_program_is_counted_as_by_hand():
    module = Module(PROGRAM)
    cost = module.cost(module.entry)
    assert cost.traffic == 3 * 4 * ((200 + 200) + (200 + 200 + 16) + (400 + 400))
    assert (cost.kernels, cost.collectives, cost.sent) == (9, {"all-reduce": 3}, 3 * 1600)
    assert (cost.waits, cost.loops) == (1, ["turn"])


def compiled(arguments):
    if sys.platform != "linux":
        pytest.skip("XLA's GPU back end is built for Linux alone.")
    command = ["make", "--silent", "gpu-compile", f"ARGS={arguments} --json"]
    return json.loads(subprocess.check_output(command, cwd=ROOT, text=True).splitlines()[-1])


@pytest.mark.slow
def test_the_swimmers_step_is_fit_for_eight_cards(tmp_path):
    found = compiled(f"swimmer --particles 1e8 --devices 8 --hlo {tmp_path / 'step.hlo'}")
    assert 4000 < found["traffic a particle, bytes"] <= 6900  # Each stage must write its table, and read it twice.
    assert found["kernels"] <= 600 and found["memory in all, GB"] <= 8 and found["host waits"] == 1
    assert found["bytes to the host between frames"] < 1000
    # Eight of them are the training's.
    assert found["collectives"] == {"all-reduce": 15} and found["bytes in collectives"] < 10**6
    # A Gram matrix for each 2048 particles. XLA must not have merged them into one long sum.
    assert ",132,2048]" in (tmp_path / "step.hlo").read_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "traffic", "kernels"),
    [
        ("swarm --particles 1e7", 13_500, 2900),
        ("swimmer --particles 1e7 --set flow.noise=0.5", 20_000, 1000),
        # Unfused, the pairs would move 64 MB for each particle.
        ("swarm --particles 1e6 --devices 8 --set interaction.method=direct", 600_000, 5000),
    ],
)
def test_other_steps_move_little_and_wait_once(arguments, traffic, kernels):
    found = compiled(arguments)
    assert found["traffic a particle, bytes"] <= traffic and found["kernels"] <= kernels and found["host waits"] == 1


@pytest.mark.long
@pytest.mark.parametrize(("recipe", "limit"), [("samples", 1e6), ("fast", 1.15e6)])
def test_exits_send_under_a_megabyte_a_step(recipe, limit, tmp_path):
    """With a score it is a little more, since the score's own sums take most of that."""
    model = tmp_path / "model.py"
    model.write_text("from validation.first_passage import Decision\ndef build(): return Decision().problem()\n")
    found = compiled(f"{model}:build --particles 1e8 --devices 8 --set recipe={recipe} --set check.paths=0")
    assert found["bytes in collectives"] < limit
