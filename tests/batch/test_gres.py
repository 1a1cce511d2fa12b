import pytest

from msbtm.batch.slurm import Submission
from msbtm.settings.schema import Slurm
from msbtm.storage.folder import Folder


@pytest.mark.parametrize(
    ("gpus", "options", "variable", "expected"),
    [
        (4, [], "", {"--gpus-per-node": "4"}),
        (4, ["--gres=gpu:a100:4"], "", {"--gres": "gpu:a100:4"}),
        (2, ["--gres scratch:10G,gpu:1g.5gb:4"], "", {"--gres": "scratch:10G,gpu:1g.5gb:2"}),
        (2, ["--gres=gpu:4"], "gpu:v100", {"--gres": "gpu:2"}),
        (2, [], "gpu:v100", {"--gres": "gpu:v100:2"}),
        (3, ["--gres=gpu:a100:1,gpu:v100:2"], "", {"--gres": "gpu:a100:1,gpu:v100:2"}),
        (4, ["--gres=gpumem:20G", "-Q"], "", {"--gres": "gpumem:20G", "--gpus-per-node": "4"}),
        (0, ["--gres=gpu:a100:4"], "", {"--gres": "gpu:a100:4"}),
    ],
)
def test_gpus_are_asked_for_in_one_way_only(tmp_path, monkeypatch, gpus, options, variable, expected):
    monkeypatch.setenv("SBATCH_GRES", variable)
    command = Submission(Folder.at(tmp_path), Slurm(gpus=gpus, options=options), [0], []).command()
    assert dict(each.split("=") for each in command if each.startswith(("--gres", "--gpus"))) == expected
