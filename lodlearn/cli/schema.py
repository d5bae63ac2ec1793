"""The type of every key. Hydra checks and converts each value against these; the defaults are in conf/."""

from dataclasses import dataclass, fields, is_dataclass, make_dataclass
from typing import Any, Optional

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from lodlearn.training.recipe import Recipe, config_key

# A number or a word such as auto.
Choice = int | float | str
# OmegaConf has no union of numbers and lists, so `real_array` checks these two.
Field = Any
Lengths = Any


@dataclass
class Data:
    variables: dict[str, str | None]
    axes: list[str] | None
    select: dict[str, int | str | None]
    experiment_axis: int | str | None
    values: str
    bin: int
    extent: Lengths
    f: Field
    flux: Field
    boundary: Field
    dirichlet: Field
    active: Field
    floating: bool
    components: int | None
    thickness: float | None
    mesh: str | None
    ports: Field
    port_loads: Field
    u_std: Field
    frequency: Field
    density: Field
    imaginary: str | None
    phase: str | None
    phase_unit: Choice | None
    phase_offsets: int | None
    wrapped: bool
    length_unit: str | None
    time: Field
    time_axis: int | None
    surface: Choice | None
    decimal: str | None
    header: bool | None
    encoding: str | None


@dataclass
class TrainingData(Data):
    path: str | None
    validation: str | None


@dataclass
class Medium:
    path: str | None
    variable: str | None
    phases: Any
    cells: list[int] | None
    decimal: str | None
    header: bool | None
    encoding: str | None
    kind: str
    contrast: float
    seed: int


@dataclass
class KnownMedium:
    medium: Medium
    coarse_cells: list[int]
    extent: Lengths
    refinement: int


@dataclass
class Synthetic(KnownMedium):
    experiments: int | None
    f: Field
    noise: float
    noise_kind: str
    observe: str
    sensors: int
    reaction: float
    dirichlet: Field
    ports: Field
    mesh: str | None
    load_noise: float
    components: int | None
    poisson: float | None
    thickness: float | None
    plane: str
    robin: float
    ambient: float
    frequency: Field
    time: Field
    capacity: Field
    density: Field
    loss: float | None
    cache: bool | int | str | None
    seed: int


def _from_recipe(name: str, group: str) -> Any:
    """The types of `Recipe`, with files in place of its matrices, and `_target_` nodes in place of its code."""
    own: dict[str, Any] = {"start": str, "reference": Optional[str], "terms": Any, "penalty": Any}  # noqa: UP045
    own |= dict.fromkeys(("ell", "roughness", "width", "posterior_samples"), Choice)
    types = {field.name: field.type for field in fields(Recipe)} | own
    keys = [key for key in types if config_key(key) == f"{group}.{key}"]
    return make_dataclass(name, [(key, types[key]) for key in keys], namespace={"__module__": __name__})


Model = _from_recipe("Model", "model")
Steps = _from_recipe("Steps", "recipe")


@dataclass
class Train(Synthetic):
    data: TrainingData
    model: Model  # type: ignore[valid-type]
    recipe: Steps  # type: ignore[valid-type]
    method: str
    output_dir: str | None
    resume: bool | None
    overwrite: bool | None
    progress: bool | None
    # Checked against the signature of the installed Lightning's Trainer.
    trainer: dict[str, Any]


@dataclass
class Survey:
    layout: str
    sensors: int
    readings: int | None
    spacing: float


@dataclass
class Generate(Synthetic):
    output: str
    survey: Survey


@dataclass
class Lod(KnownMedium):
    ell: int
    variant: str
    output: str


@dataclass
class Inspect:
    data: Data
    input: str
    output: str | None


@dataclass
class Evaluate(Inspect):
    checkpoint: str
    robin: float | None
    ambient: float | None
    reference_conductivity: float | None


@dataclass
class Export:
    checkpoint: str
    output: str
    what: str | None
    resolution: float | None


@dataclass
class Simulate:
    checkpoint: str
    output: str
    data: Data
    input: str | None
    boundary: Field
    source: Field
    flux: Field
    frequency: Field
    time: Field
    initial: Field
    uncertainty: bool | None
    robin: float | None
    ambient: float | None
    reference_conductivity: float | None


@dataclass
class Compare:
    runs: str
    output: str | None


SCHEMAS = {kind.__name__.lower(): kind for kind in (Train, Simulate, Evaluate, Compare, Export, Inspect, Generate, Lod)}


def register_schemas() -> None:
    for command, kind in SCHEMAS.items():
        node = OmegaConf.structured(_blank(kind))
        # A user's own configs may add keys to interpolate from.
        OmegaConf.set_struct(node, False)
        ConfigStore.instance().store(command, node, group="schema", package="_global_")


def unknown_keys(config: dict[str, Any], kind: Any, prefix: str = "") -> list[str]:
    """The keys that were added with a plus sign, or by a user's own config."""
    types = {field.name: field.type for field in fields(kind)}
    unknown = [f"{prefix}{key!s}" for key in config if key not in types]
    groups = [key for key in types if is_dataclass(types[key])]
    return unknown + [name for key in groups for name in unknown_keys(config[key], types[key], f"{prefix}{key}.")]


def _blank(kind: Any) -> Any:
    return kind(**{field.name: _blank(field.type) if is_dataclass(field.type) else MISSING for field in fields(kind)})
