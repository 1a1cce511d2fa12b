import re
import subprocess
import sys
from pathlib import Path

import pytest

from msbtm.settings.schema import FIELDS
from msbtm.storage.frames import VARIABLES
from validation.commands import msbtm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LINK = re.compile(r"\]\(([^)#]*)#?([^)]*)\)")


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_says(users_threads, tmp_path):
    printed, checked = "", 0
    for language, name, text in re.findall(
        r"```(\w+) ?(\S*)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL
    ):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "python":
            printed = subprocess.run(
                [sys.executable, "-c", text], cwd=tmp_path, capture_output=True, text=True, check=True
            ).stdout
        elif language == "sh":
            for line in text.splitlines():
                msbtm(*line.split()[1:], cwd=tmp_path)
        else:
            assert printed == text
            checked += 1
    assert checked == 2


def test_every_setting_and_variable_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in (*FIELDS, *VARIABLES) if f"`{name}`" not in text] == []


def test_the_readme_links_to_every_page():
    assert {ROOT / path for path, _ in LINK.findall(PAGES[0].read_text())} > set(PAGES[1:]) > set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [
                title.lower().replace(" ", "-").replace("`", "")
                for title in re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            ]


@pytest.mark.parametrize(
    "study", sorted([*ROOT.glob("examples/*.toml"), *ROOT.glob("hpc/*/*.toml")]), ids=lambda path: path.name
)
def test_ready_made_studies_are_valid(study, tmp_path):
    from msbtm.batch.submit import submit_study
    from msbtm.settings.reading import read_study
    from msbtm.storage.folder import Folder

    submission, total, _ = submit_study(read_study(str(study)), Folder.at(tmp_path), dry_run=True)
    assert len(submission.tasks) == total >= 1
