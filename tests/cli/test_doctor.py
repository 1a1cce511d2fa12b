import subprocess
import sys

import pytest

from validation.commands import msbtm, outcome

pytestmark = pytest.mark.long

# The separable field comes out a twentieth too strong.
SPOILT = """
from msbtm.solver.field.separable import SeparableField
right = SeparableField.summarise
SeparableField.summarise = lambda *arguments: 1.05 * right(*arguments)
from msbtm.cli.main import main
main(["doctor", "--devices=1"])
"""


def test_the_doctor_passes_and_leaves_nothing(tmp_path):
    said = msbtm("doctor", tmp_path, "--devices=8")
    assert said.count("\nok ") == 6 and "8 × cpu" in said and said.endswith("msbtm works here.\n")
    assert not list(tmp_path.iterdir())


def test_on_one_device_it_fails_just_the_path_whose_result_is_wrong(tmp_path):
    said = outcome(subprocess.Popen([sys.executable, "-c", SPOILT], cwd=tmp_path, stdout=subprocess.PIPE, text=True), 1)
    assert said.count("\nok ") == 5 and said.endswith("It failed: separable mean field.\n")
