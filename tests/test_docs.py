import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import msbtm as package
from msbtm.settings.schema import FIELDS
from msbtm.storage.frames import VARIABLES
from validation.commands import msbtm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LINK = re.compile(r"\]\(([^)#]*)#?([^)]*)\)")
IN_THE_REFERENCE = re.findall(r"^\.\. auto\w+:: ([\w.]+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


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


def undescribed_arguments(public, called_by_users=True):
    """Of a function, or of a class and its public methods: those with no entry under `Args:` or `Attributes:`."""
    text = inspect.cleandoc(public.__doc__ or "")
    sections = "".join(re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?|\n)+)", text, re.MULTILINE))
    described = re.findall(r"^ {4}\*{0,2}(\w+):(?: |\n {8})\S", sections, re.MULTILINE)
    is_error = inspect.isclass(public) and issubclass(public, Exception)
    names = inspect.signature(public).parameters if called_by_users and not is_error else []
    missing = [name for name in names if name not in (*described, "self") and not name.startswith("_")]
    methods = inspect.getmembers(public, inspect.isfunction) if inspect.isclass(public) else []
    for name, method in methods:
        if not name.startswith("_"):
            missing += [f"{name}({each})" for each in undescribed_arguments(method)]
    return missing if text else ["no docstring"]


def test_an_undescribed_argument_is_noticed():
    class Example:
        """Mentions `second`.

        Args:
            first: described.
                third: only part of that.
            second:

        Returns:
            fourth: no argument.
        """

        def __init__(self, first, second, third, fourth): ...

        def step(self, size):
            """Takes a step."""

    assert undescribed_arguments(Example) == ["second", "third", "fourth", "step(size)"]


def test_the_reference_has_every_public_name():
    assert {f"msbtm.{name}" for name in package.__all__} <= set(IN_THE_REFERENCE)


@pytest.mark.parametrize("name", package.__all__)
def test_the_reference_gives_each_signature_where_it_is_read_unbuilt(name):
    public, shown = getattr(package, name), ""
    if not (inspect.isclass(public) and issubclass(public, Exception)):
        arguments = inspect.signature(public).parameters.values()
        shown = str(inspect.Signature([each.replace(annotation=each.empty) for each in arguments])).replace("'", '"')
    assert f"| `{name}{shown}` |" in (ROOT / "docs/api.md").read_text()


@pytest.mark.parametrize("name", IN_THE_REFERENCE)
def test_every_public_argument_is_described(name):
    # Users get a class outside `__all__` as a result: they call its methods, but never its constructor.
    assert undescribed_arguments(pkgutil.resolve_name(name), name.removeprefix("msbtm.") in package.__all__) == []


def test_the_readme_links_to_every_page():
    assert {ROOT / path for path, _ in LINK.findall(PAGES[0].read_text())} > set(PAGES[1:]) > set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))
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
