"""`msbtm problems` and `msbtm init`."""

import inspect
import re
import shlex
import textwrap
from importlib.resources import files
from pathlib import Path

import click

import msbtm
from msbtm.errors import InputError

_BUILTIN_HEADER = '''"""A copy of the built-in problem, to edit. Functions take one point and use jax.numpy."""

{imports}
from msbtm import {names}


# Each argument is a setting, parameters.NAME. The drift is f(t, x), the kernel K(x, y), and the equation is
# ∂ρ/∂t = −∇·(bρ − D∇ρ) with b = f − ∫K(x, y) ρ(y) dy.
'''
_IMPORTS = {
    "math.": "import math\n\n",
    "jax.": "import jax\n",
    "jnp.": "import jax.numpy as jnp\n",
    "np.": "import numpy as np\n",
}


@click.command()
def problems() -> None:
    """List the built-in problems, with their parameters and checks."""
    from msbtm.model.builtin import BUILTINS, default_parameters

    for name, problem in BUILTINS.items():
        parameters = ", ".join(f"{key}={value:g}" for key, value in default_parameters(problem.build).items())
        size = "{} particles, t = {:g} to {:g}".format(*map(problem.size.get, ("particles", "time.start", "time.end")))
        click.secho(name, bold=True)
        about = inspect.getdoc(problem.build) or ""
        for line in (about, f"parameters: {parameters}", f"size: {size}", f"check: {problem.check}"):
            click.echo(textwrap.fill(" ".join(line.split()), 100, initial_indent="  ", subsequent_indent="  "))


@click.command()
@click.argument("name")
def init(name: str) -> None:
    """Write NAME.toml and NAME_model.py to start from.

    If NAME is a built-in problem, the model is a copy of it.
    """
    import tomli_w

    from msbtm.model.builtin import BUILTINS, default_parameters

    stem = Path(name.removesuffix(".toml"))
    if not stem.name or stem.name == "..":
        raise InputError(f"'{name}' is not a name for a study. Try `msbtm init my_study`.")
    study, model = stem.with_name(f"{stem.name}.toml"), stem.with_name(f"{stem.name}_model.py")
    if taken := [path for path in (study, model) if path.exists() or path.is_symlink()]:
        raise InputError(f"{taken[0]} exists already. Choose another name, or move it away.")
    templates = files("msbtm.cli") / "templates"
    values: dict[str, object] = {"particles": 2048, "time.start": 0.0, "time.end": 5.0, "output.every": 0.1}
    code, parameters = (templates / "model.py").read_text("utf-8"), {"strength": 1.0, "diffusion": 0.3}
    if problem := BUILTINS.get(stem.name):
        code, parameters, values = _copy_of(problem.build), default_parameters(problem.build), dict(problem.size)
    values |= {
        "problem": tomli_w.dumps({"problem": f"{model.name}:build"}).strip(),
        "parameters": "\n".join(f"parameters.{key} = {value!r}" for key, value in parameters.items()),
        "first_parameter": next(iter(parameters)),
    }
    stem.parent.mkdir(parents=True, exist_ok=True)
    text = (templates / "study.toml").read_text("utf-8")
    study.write_text(re.sub(r"@([\w.]+)@", lambda match: str(values[match[1]]), text), "utf-8")
    model.write_text(code, "utf-8")
    command = shlex.join(["msbtm", "run", str(study), "--out", f"runs/{stem.name}"])
    click.echo(f"Wrote {study} and {model}. Edit them, then:\n  {command}")


def _copy_of(build: object) -> str:
    """Return the text of a model file that holds a built-in problem's function, with the imports that it needs."""
    source = re.sub(r"^def \w+", "def build", inspect.getsource(build))  # type: ignore[arg-type]
    imports = "".join(line for prefix, line in _IMPORTS.items() if re.search(rf"\b{re.escape(prefix)}", source))
    names = ", ".join(name for name in msbtm.__all__ if re.search(rf"\b{name}[(:]", source))
    return _BUILTIN_HEADER.format(imports=imports, names=names) + source
