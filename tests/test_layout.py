"""The direction of imports, and the parts that must load without JAX."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = [
    "errors",
    "text",
    "compilation",
    "model",
    "solver",
    "settings",
    "storage",
    "runner",
    "batch",
    "analysis",
    "fitting",
    "library",
    "doctor",
    "cli",
]
WITHOUT_JAX = [
    "solver.options",
    *(f"settings.{path.stem}" for path in ROOT.glob("msbtm/settings/[a-z]*.py")),
    *(f"storage.{name}" for name in ("files", "folder", "frames", "locks", "progress", "store", "sweep_index")),
    *(f"runner.{name}" for name in ("ranks", "stopping")),
    *(f"batch.{name}" for name in ("scaling", "slurm", "status")),
    "cli.main",
]


def imports_under(folder):
    """Every import as a dotted name, with its file, including those inside functions."""
    paths = sorted(ROOT.glob(f"{folder}/**/*.py"))
    assert paths, f"There is no {folder}."
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"A relative import in {path} would escape these tests."
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path.relative_to(ROOT), prefix + alias.name) for alias in node.names)


def test_every_package_has_a_place_in_the_order():
    assert {path.stem for path in ROOT.glob("msbtm/[a-z]*") if path.suffix in ("", ".py")} == set(ORDER)


@pytest.mark.parametrize("package", ORDER[2:])
def test_a_package_imports_only_those_above_it(package):
    below = tuple(f"msbtm.{name}." for name in ORDER[ORDER.index(package) + 1 :])
    assert [each for each in imports_under(f"msbtm/{package}") if f"{each[1]}.".startswith(below)] == []


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("msbtm/solver", ("msbtm.model.answers", "msbtm.model.builtin")),
        ("msbtm/runner", ("msbtm.model.answers",)),
        ("msbtm", ("tests", "validation", "hpc")),
        ("hpc", ("tests",)),
        ("validation", ("tests", "hpc")),
    ],
)
def test_answers_and_tests_stay_out_of_reach(folder, forbidden):
    assert [each for each in imports_under(folder) if each[1].startswith(forbidden)] == []


def test_no_modules_import_each_other_in_a_circle():
    """A package's `__init__.py` is left out, since Python runs it before any of its modules whatever they import."""
    graph = {}
    for path, name in (*imports_under("msbtm"), *imports_under("validation")):
        # The name is a module's, or that of something in a module.
        files = {Path(*parts).with_suffix(".py") for parts in (name.split("."), name.split(".")[:-1]) if parts}
        graph.setdefault(path, set()).update(files)
    assert Path("msbtm/storage/losses.py") in graph[Path("msbtm/storage/folder.py")]
    graphlib.TopologicalSorter(graph).prepare()  # Its CycleError lists the circle.


def test_the_product_is_built_on_the_packages_that_it_is_specified_on():
    specified = {"jax", "flax", "optax", "orbax", "numpy", "zarr", "click"}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert specified <= {re.match("[a-z]+", each)[0] for each in listed}
    assert specified <= {name.partition(".")[0] for _, name in imports_under("msbtm")}


def test_the_quick_modules_load_without_jax():
    lines = [f"import msbtm.{name}; assert 'jax' not in sys.modules, '{name}'" for name in WITHOUT_JAX]
    subprocess.run([sys.executable, "-c", "\n".join(["import sys", *lines])], check=True)


def test_no_library_is_used_by_its_private_names():
    private = [each for each in imports_under("msbtm") if re.search(r"\._[a-z]", each[1]) and "msbtm" not in each[1]]
    assert private == []
