"""The solver's settings. The defaults here are the `fast` recipe."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0)]
Auto = Literal["auto"]
MAX_PARTICLES = 10**9


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Time(Section):
    start: float = 0.0
    end: float = 1.0
    step: Positive | Auto = "auto"
    tolerance: Annotated[float, Field(ge=1e-7, le=0.1)] | Auto = "auto"
    integrator: Literal["auto", "euler", "heun", "rk4"] = "auto"
    baseline_step: Positive | Auto = "auto"
    steady: bool | Annotated[float, Field(gt=0, le=1)] = False


class FlowOptions(Section):
    noise: Annotated[float, Field(ge=0, le=1)] | Auto = "auto"


class Network(Section):
    width: Annotated[int, Field(ge=1, le=1024)] | Auto = "auto"
    clusters: Annotated[int, Field(ge=0, le=256)] | Auto = "auto"
    depth: Annotated[int, Field(ge=1, le=8)] = 1
    activation: Literal["tanh", "swish", "gelu", "softplus"] = "tanh"
    whiten: bool = True
    linear_terms: bool = True
    drift_feature: bool = True
    pair_features: bool = True
    warp: bool = True
    weight_cap: Positive | Literal["none", "auto"] = "auto"


# Pairs of (first step, tolerance from that step on).
Schedule = Annotated[
    list[Annotated[list[Annotated[float, Field(ge=0)]], Field(min_length=2, max_length=2)]],
    Field(min_length=1),
]


class Training(Section):
    output_layer: Literal["solved", "trained"] = "solved"
    optimizer: Literal["adam", "rmsprop", "sgd"] = "adam"
    learning_rate: Positive | Auto = "auto"
    loss: Literal["exact", "hutchinson", "denoising"] = "exact"
    noise_scale: Positive = 1e-4
    max_updates: Annotated[int, Field(ge=0, le=10_000)] | Auto = "auto"
    gradient_tolerance: Annotated[float, Field(ge=0)] | Schedule = 0.0
    batch: Annotated[int, Field(ge=16, le=2**20)] | Literal["all", "auto"] = "auto"
    ridge: Positive | Auto = "auto"
    first_fit_tolerance: Positive = 1e-4
    first_fit_updates: Annotated[int, Field(ge=0, le=10**6)] = 300


class Interaction(Section):
    method: Literal["auto", "direct", "mesh"] = "auto"
    cells: Annotated[int, Field(ge=8, le=2**16)] | Auto = "auto"
    tolerance: Annotated[float, Field(ge=1e-8, le=0.1)] = 1e-3
    softening: Annotated[float, Field(ge=0, le=100)] = 1.0


class CheckOptions(Section):
    paths: Annotated[int, Field(ge=0, le=2**22)] | Auto = "auto"


class Options(Section):
    """Everything that decides what the solver computes."""

    recipe: Literal["fast", "paper", "samples"] = "fast"
    particles: Annotated[int, Field(ge=16, le=MAX_PARTICLES)] = 2048
    tolerance: Positive | Literal["none"] = "none"
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    precision: Literal["float32", "float64"] = "float32"
    sampling: Literal["sobol", "independent"] = "sobol"
    baselines: list[Literal["sde", "noise_free"]] = []
    time: Time = Time()
    flow: FlowOptions = FlowOptions()
    network: Network = Network()
    training: Training = Training()
    interaction: Interaction = Interaction()
    check: CheckOptions = CheckOptions()

    @property
    def has_score(self) -> bool:
        return self.recipe != "samples"


RECIPES: dict[str, dict[str, object]] = {
    "fast": {},
    "samples": {"flow.noise": 1.0, "output.history": False},
    "paper": {
        "sampling": "independent",
        "time.step": 5e-4,
        "time.integrator": "euler",
        "flow.noise": 0.0,
        "network.width": 32,
        "network.clusters": 0,
        "network.depth": 2,
        "network.activation": "swish",
        "network.whiten": False,
        "network.linear_terms": False,
        "network.drift_feature": False,
        "network.pair_features": False,
        "network.warp": False,
        "network.weight_cap": "none",
        "training.output_layer": "trained",
        "training.learning_rate": 1e-4,
        "training.loss": "denoising",
        "training.max_updates": 50,
        "training.gradient_tolerance": [[1, 0.3], [2001, 0.35], [9001, 0.4]],
        "training.batch": "all",
        "training.first_fit_updates": 20_000,
    },
}
