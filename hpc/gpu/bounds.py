"""The least seconds that the measured `rates` allow. Each is None if a rate that it needs could not be measured."""

STAGES = 2  # Of Heun's step
# For the Gaussian kernel in the plane: 2 for the gap, 4 for the exponent, 1 for exp, 4 for the force, 3 for the slopes
FLOPS_A_PAIR = 14


def step_flops(particles, units, dim, sums_pairs):
    fitting, moving = 2 * units * (units + 4 * dim + 15), 2 * units * (3 * dim + 13)
    return STAGES * particles * (fitting + moving + sums_pairs * FLOPS_A_PAIR * particles)


def step_bytes(frame_bytes):
    """Each stage must at least read and write what a frame holds of the particles."""
    return STAGES * 2 * frame_bytes


def least_seconds(rates, **amounts):
    """Of work that can all overlap. Each amount, in bytes or flops, has the name of its rate."""
    return max(amount / rates[name] for name, amount in amounts.items()) if amounts.keys() <= rates.keys() else None
