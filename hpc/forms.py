"""What each of a CPU's own forms gains: python -m hpc.forms [FORM ...]

Each line is the time of a step with the plain form in that one's place, over the usual time, on one core.
"""

import dataclasses
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import msbtm
from hpc.common import show, use_one_core
from msbtm.solver.cpu import Cpu
from msbtm.solver.hardware import Hardware
from msbtm.solver.stepping.clock import Interval
from validation.cases import Mixture
from validation.parts import assembly_of, simulation_of

STEP, STEPS, TURNS = 1e-3, 5, 15
CASES = {
    "swimmer": (msbtm.builtin("swimmer"), {"particles": 16_384, "network__width": 144}),
    "mixture in 8 dimensions": (Mixture(8).problem(), {"particles": 8192}),
    "mesh": (msbtm.builtin("swarm"), {"particles": 16_384}),
    "direct sum": (msbtm.builtin("swarm"), {"particles": 2048, "interaction__method": "direct"}),
}
NETWORK = "swimmer", "mixture in 8 dimensions"
# The methods that make up each form, and the cases that use it
FORMS = {
    "tanh": (["tanh"], NETWORK),
    "to_table": (["to_table"], NETWORK),
    "mapped": (["mapped"], NETWORK),
    "over_rows": (["over_rows"], NETWORK),
    "over_rates": (["over_rates"], NETWORK),
    "over_particles": (["over_particles"], NETWORK),
    "gram": (["gram"], NETWORK),
    "transposed": (["transposed"], NETWORK),
    "outer_sums": (["outer_sums"], NETWORK),
    "order": (["order"], NETWORK),
    "pairs": (["pair_tile", "summed_pairs"], ["direct sum"]),
    "deposited": (["deposited"], ["mesh"]),
    "patches": (["for_reading", "patches"], ["mesh"]),
}


def timer(case, hardware):
    """A function that gives the seconds of a few steps."""
    problem, settings = CASES[case]
    assembly = assembly_of(problem, time__step=STEP, training__first_fit_updates=1, **settings)
    vars(assembly)["hardware"] = hardware
    simulation = simulation_of(assembly)
    simulation.cycle()
    program, interval = simulation.program, Interval.between(0, STEP * STEPS, STEP).as_arrays(assembly.dtype)

    def seconds():
        state = jax.block_until_ready(jax.tree.map(jnp.copy, simulation.state))
        began = time.process_time()
        jax.block_until_ready(program.advance(state, interval, np.int32(STEPS)))
        return time.process_time() - began

    return seconds


def ratio(one, other):
    """Taken in turns, so that a drift in the machine's speed meets both."""
    least = np.min([(one(), other()) for _ in range(TURNS)], axis=0)
    return least[0] / least[1]


if __name__ == "__main__":
    use_one_core()
    for form in sys.argv[1:] or FORMS:
        methods, cases = FORMS[form]
        plain = dataclasses.dataclass(frozen=True)(type(form, (Cpu,), {name: vars(Hardware)[name] for name in methods}))
        for case in cases:
            without, usual = (timer(case, hardware) for hardware in (plain(), Cpu()))
            show(f"without {form}: a step of {case}", ratio(without, usual))
