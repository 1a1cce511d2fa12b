"""Why the flow may have left the SDE, and what to do about that cause."""

from typing import Any

from msbtm.solver import policy
from msbtm.solver.assembly import Assembly


def for_disagreement(assembly: Assembly, warnings: dict[str, str]) -> str:
    """Give the remedy for the first cause that has evidence, trying the equation, the settings, then the score."""
    options, traits, sized = assembly.options, assembly.traits, assembly.sized
    automatic = policy.sized(_left_to_the_run(options), assembly.equation, traits)
    causes = [
        (
            "pulse" in warnings,
            "The steps have missed a brief change in time. List its times in the Problem's `breaks`.",
        ),
        ("edge" in warnings, "Mass has reached an edge, where it has no density. End earlier."),
        ("precision" in warnings, 'Rounding blurs the cloud. Set precision = "float64".'),
        ("fixed_step" in warnings, "The fixed step is too long. Remove time.step, or make it smaller."),
        (
            options.time.step == "auto" and float(sized.time.tolerance) > float(automatic.time.tolerance),
            f"The steps are too coarse. Remove time.tolerance, which would then be {automatic.time.tolerance}.",
        ),
        (
            assembly.equation.feels_density,
            "The particles may be too few to resolve the density that the terms take. Use more, and compare.",
        ),
        (
            traits.singular,
            "The kernel is singular, so the density may concentrate beyond what the particles resolve. "
            "Use more particles, or end earlier.",
        ),
        (
            not policy.has_flow(options, assembly.equation),
            "The score has no part in this. Lower time.tolerance, and compare.",
        ),
        (
            options.training.output_layer == "trained",
            'A trained score lags behind the particles. Use recipe = "fast", or raise training.max_updates.',
        ),
        (
            assembly.width < int(automatic.network.width),
            f"The network is too narrow. Remove network.width, which would then start at {automatic.network.width}.",
        ),
        (options.training.ridge != "auto", "A fixed ridge may smooth the score too much. Remove training.ridge."),
    ]
    return next(
        (remedy for found, remedy in causes if found),
        "The score misses some of the diffusion, as across a barrier that few particles reach. "
        "Set flow.noise = 1, which moves them without it.",
    )


def _left_to_the_run(options: Any) -> Any:
    """Copy the options, with the network's width and the steps' tolerance set back to "auto"."""
    network, time = options.network.model_copy(update={"width": "auto"}), options.time
    return options.model_copy(update={"network": network, "time": time.model_copy(update={"tolerance": "auto"})})
