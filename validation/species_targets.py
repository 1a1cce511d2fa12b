"""The equations with species, crowding or spheres whose errors the manual gives."""

from validation import crowding, species, spheres

SAMPLES, LENGTHS = {"recipe": "samples"}, {"lengths": 3e-7}
# For each: the function that solves it, its arguments, and a limit on each of its figures
CASES = {
    "run and tumble": (species.run_and_tumble, {}, {"variance": 0.01, "total mass": 1e-6}),
    "run and tumble, samples": (species.run_and_tumble, SAMPLES, {"variance": 0.01, "total mass": 1e-6}),
    "uneven switching, samples": (species.uneven_switching, SAMPLES, {"ratio": 0.4, "mass": 0.005}),
    "two communities": (species.two_communities, {}, {"ratio": 0.3}),
    "two communities on a mesh": (species.two_communities, {"kind": "function"}, {"ratio": 0.3}),
    "two communities by pairs": (
        species.two_communities,
        {"kind": "function", "particles": 1024, "settings": {"interaction.method": "direct"}},
        {"ratio": 0.3},
    ),
    "linear species": (species.linear_species, {}, {"means": 0.005, "covariances": 0.005}),
    "species with exits, samples": (species.leaving, SAMPLES, {"mass": 0.005}),
    "species with exits": (species.leaving, {}, {"mass": 0.005}),
    "predators and prey, samples": (species.predators_and_prey, SAMPLES, {"mass": 0.005}),
    "porous line": (crowding.porous_medium, {"dim": 1}, {"ratio": 0.2, "density": 0.01}),
    "porous plane": (crowding.porous_medium, {"dim": 2}, {"ratio": 0.5, "density": 0.03}),
    "fermions": (crowding.fermions, {}, {"ratio": 0.3, "density": 0.01}),
    "logistic growth": (crowding.logistic_growth, {}, {"mass": 0.005}),
    "logistic growth, samples": (crowding.logistic_growth, SAMPLES, {"mass": 0.005}),
    "Fisher and KPP": (crowding.fisher_kpp, {}, {"mass": 0.02, "ratio": 0.4}),
    "spreading colony": (crowding.spreading_colony, {}, {"mass": 0.02, "ratio": 0.4}),
    "Vicsek": (spheres.vicsek, {}, {"order": 0.001, "log-density": 0.03, **LENGTHS}),
    "Vicsek, samples": (spheres.vicsek, SAMPLES, {"order": 0.001, **LENGTHS}),
    "rods at 7": (spheres.rods, {"alpha": 7.0, "end": 8.0}, {"order": 0.01, **LENGTHS}),
    "rods at 10": (spheres.rods, {"alpha": 10.0}, {"order": 0.01, **LENGTHS}),
    "turning on a circle": (spheres.turning, {"axes": 2}, {"mean": 0.003, **LENGTHS}),
    "turning in 8 coordinates": (spheres.turning, {"axes": 8}, {"mean": 0.01, **LENGTHS}),
    "turning, samples": (spheres.turning, SAMPLES, {"mean": 0.003, **LENGTHS}),
    "active particle": (spheres.active_particle, {}, {"covariance": 0.01, **LENGTHS}),
}
