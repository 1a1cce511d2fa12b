"""The settings of each entry, and the error to which the race is run."""

GOALS = {
    "swimmer": 0.005,
    "dumbbell": 0.004,
    "swarm": 0.04,
    "wells": 0.004,
    "Thomas": 0.012,
    "rate network": 0.01,
    "decision": 0.001,
}
OURS, SDE_PEERS = ("flow", "samples", "bare samples"), ("Euler-Maruyama", "Diffrax")
# For each of those in turn: log₂ of the middle size, and the number of fixed steps at that size. The steps are those
# with the least product of time and squared error, on other seeds than the race's.
_MIDDLES = {
    "swimmer": ((15, None), (14, None), (14, 35), (18, 200), (18, 36)),
    "dumbbell": ((12, None), (14, None), (14, 60), (18, 500), (18, 70)),
    "swarm": ((11, None), (12, None), (12, 18), (12, 20), (12, 14)),
    "wells": ((12, None), (15, None), (15, 40), (16, 170), (17, 38)),
    "Thomas": ((12, None), (11, None), (11, 70), (14, 2400), (13, 55)),
    "rate network": ((12, None), (12, None), (12, 27), (14, 130), (14, 27)),
    "decision": ((13, None), (13, None), (14, 50), (19, 50), (19, 50)),
}
_GRIDS = {
    "dumbbell": {"fpcross": [(30, 40, 1e-3), (40, 50, 1e-4), (60, 100, 1e-5)]},
    "decision": {"PyDDM": [(0.02,), (0.005,), (0.001,)]},
}


def entries_of(name):
    """For each method, the settings of three sizes. A fixed step shrinks so that its bias falls as 1/√N."""
    entries = {}
    for method, (power, steps) in zip((*OURS, *SDE_PEERS), _MIDDLES[name], strict=True):
        # The decision's drift is constant, so its steps have no bias.
        growth = 1 if name == "decision" else 2 ** (1 if method == "Euler-Maruyama" else 1 / 2)
        entries[method] = [
            (2**power * 4**size // 4, steps and round(steps * growth ** (size - 1))) for size in range(3)
        ]
    if name == "swimmer":  # With fewer steps, the outermost of so many paths blow up.
        entries["Diffrax"][0] = entries["Diffrax"][0][0], entries["Diffrax"][1][1]
    return entries | _GRIDS.get(name, {})
