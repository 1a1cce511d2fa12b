"""Build the solver's parts for a test."""

import jax
import numpy as np

from msbtm.compilation.effort import Use
from msbtm.model.equation import equation_of
from msbtm.runner.admission import assemble
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import resolve
from msbtm.solver.compiling import mapped, mesh_of
from msbtm.solver.layout import Layout
from msbtm.solver.program import REPLICATED, SHARDED
from msbtm.solver.terms.term import Cloud


def assembly_of(problem, **settings):
    """A double underscore in a name stands for a dot."""
    return assemble(equation_of(problem), resolve({name.replace("__", "."): value for name, value in settings.items()}))


def simulation_of(assembly, devices=1, every=1.0, inspects=True):
    simulation = Simulation(assembly, jax.devices()[:devices], every, Watcher(), inspects)
    simulation.begin()
    return simulation


def field_on_particles(assembly, x, cells=0, devices=3, t=0.0):
    """The mean field and its slopes, with the particles sharded and in several blocks."""
    layout, field = Layout.of(len(x), devices, 64, assembly.hardware), assembly.field(cells)
    args = jax.tree.map(jax.numpy.asarray, assembly.equation.args(x.dtype, t))

    def evaluate(x, spread):
        summary = field.summarise(args, Cloud(layout, x, None, spread))
        return layout.map(lambda block: field.at(args, summary, block), x)

    compiled = mapped(evaluate, mesh_of(jax.devices()[:devices]), (SHARDED, REPLICATED), SHARDED, "cpu", Use.MOST)
    padded = np.pad(x, ((0, layout.rows * devices - len(x)), (0, 0)))
    return [np.asarray(part)[: len(x)] for part in compiled(padded, x.std(axis=0))]


def dense_sum(kernel, x, self_pairs=True):
    """The same from the whole N × N table."""

    def table(function):
        values = np.array(jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(x, x), np.float64)
        if not self_pairs:
            values[np.arange(len(x)), np.arange(len(x))] = 0
        return values.mean(axis=1)

    return table(kernel), table(lambda x, y: jax.jacfwd(kernel)(x, y).diagonal())
