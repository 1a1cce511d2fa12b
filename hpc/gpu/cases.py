"""The runs whose results are compared. They are the same with and without a card, so CPUs vouch for their limits."""

_MESH, _DIRECT = {"interaction.method": "mesh"}, {"interaction.method": "direct"}
# The check is the same code for every equation, so three cases run it and the rest save its compiling.
_UNCHECKED = {"check.paths": 0, "flow.noise": 0}

# The settings of each. All but the last two are built-in problems.
CASES = {
    "harmonic": {"particles": 1024, "time.end": 1.0, "output.every": 0.25},
    "swimmer": {"particles": 4096, "time.end": 2.5, "output.every": 0.5},
    "double_well": {"particles": 1024, "time.end": 2.0, "output.every": 0.5, **_UNCHECKED},
    "kuramoto": {"particles": 1024, "time.end": 12.0, "output.every": 3.0, **_UNCHECKED},
    "keller_segel": {"particles": 1024, "time.end": 0.5, "output.every": 0.125, **_DIRECT, **_UNCHECKED},
    "vortex": {"particles": 1024, "time.end": 1.0, "output.every": 0.25, **_DIRECT, **_UNCHECKED},
    "swarm": {"particles": 1024, "time.end": 0.5, "output.every": 0.125, **_MESH, "interaction.cells": 96},
    "settling": {"particles": 1024, "time.end": 0.5, "output.every": 0.125, **_UNCHECKED},
    "landau": {"particles": 2048, "time.end": 1.0, "output.every": 0.25, **_UNCHECKED},
    "noise": {"particles": 1024, "time.end": 2.0, "output.every": 0.5, **_UNCHECKED, "flow.noise": 1},
    "exits": {"particles": 1024, "time.end": 1.0, "output.every": 0.1, **_UNCHECKED, "flow.noise": 1},
}
