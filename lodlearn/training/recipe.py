"""Everything that decides which model a set of measurements gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scipy import sparse

import lodlearn
from lodlearn.errors import (
    NO_ROBIN_FOR_WAVES,
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from lodlearn.mesh.pattern import require_ell

if TYPE_CHECKING:
    from lodlearn.model.simulator import Simulator
    from lodlearn.nn.term import Term

AUTO = "auto"
METHODS = ("gauss_newton", "half_batch", "adam", "lbfgs")
EQUATIONS = ("diffusion", "wave")
EFFORTS = (AUTO, "quick", "thorough")
STARTS = ("constant", "unit", "random")
_MODEL_KEYS = (
    *("ell", "reaction", "robin", "ambient", "reference_conductivity"),
    *("equation", "dispersion", "bulk_motion", "terms", "plane"),
)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The settings of a fit; docs/configuration.md describes each. `Recipe.named("paper")` is the paper's."""

    ell: int | str = AUTO
    reaction: bool = False
    robin: bool = False
    ambient: float = 0.0
    reference_conductivity: float | None = None
    equation: str = "diffusion"
    dispersion: bool | None = None
    bulk_motion: bool | None = None
    terms: "Sequence[Term]" = ()
    plane: str = "stress"
    method: str = "gauss_newton"
    seed: int = 0

    effort: str = AUTO
    start: "str | Path | sparse.sparray | Simulator" = "constant"
    rescale: bool = True
    edge_form: bool = True
    definite: bool = True
    log_stage: bool = True
    signed_stage: bool = True
    prior: bool = True
    roughness: float | str = AUTO
    width: float | str = AUTO
    gamma: float = 0.0
    reference: sparse.sparray | None = None
    penalty: Callable[..., Any] | None = None
    weighted: bool = True
    noise_relative: float | None = None
    noise_absolute: float | None = None
    robust: bool = True
    holdout: float = 0.1
    max_ell: int = 3
    damping: float = 1.0
    adaptive_damping: bool = True
    cg_steps: int = 16
    cg_tolerance: float = 0.03
    learning_rate: float = 0.02
    max_steps: int = 80
    tolerance: float = 5e-4
    posterior_samples: int | str = AUTO

    @classmethod
    def named(cls, name: "str | Recipe" = "default", **changes: Any) -> "Recipe":
        """The recipe "default" or "paper", or a given one, with some settings changed."""
        if not isinstance(name, Recipe):
            require_choice("recipe", name, _NAMED)
            name = cls(**_NAMED[name])
        known = [field.name for field in fields(cls)]
        for key in changes.keys() - known:
            raise InputError(f"There is no setting {key!r}. The settings are {', '.join(known)}.")
        return replace(name, **changes)

    def __post_init__(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("equation", self.equation, EQUATIONS)
        require_choice("effort", self.effort, EFFORTS)
        require_choice("plane", self.plane, ("stress", "strain"))
        if self.equation != "wave" and (self.dispersion or self.bulk_motion):
            raise InputError("dispersion and bulk_motion belong to waves. Set equation=wave, or leave them out.")
        if self.equation == "wave" and self.robin:
            raise InputError(NO_ROBIN_FOR_WAVES)
        object.__setattr__(self, "start", _checked_start(self.start))
        object.__setattr__(self, "terms", _checked_terms(self.terms))
        if self.penalty is not None and not callable(self.penalty):
            raise InputError(f"penalty must be a function of the SparseStiffness, but is {self.penalty!r}.")
        if self.terms and self.reference_conductivity is not None:
            raise InputError(
                "reference_conductivity rescales the finished model, which cannot be done to the parameters of a term. "
                "Leave it out here, and give it to simulate."
            )
        if self.reference is not None and not sparse.issparse(self.reference):
            raise InputError("reference must be a SciPy sparse matrix.")
        # Plain Python numbers keep checkpoints loadable with weights_only=True.
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                if value not in (True, False):
                    raise InputError(f"{field.name} must be true or false, but is {value!r}.")
                object.__setattr__(self, field.name, bool(value))
            elif field.name in _CHECKS and not (field.default in (AUTO, None) and value == field.default):
                object.__setattr__(self, field.name, _CHECKS[field.name](field.name, value))
        if self.holdout > 0.5:
            raise InputError(f"holdout is the share of the data kept back and at most 0.5, but is {self.holdout}.")
        first_ell = 0 if (start := earlier_model(self)) is None else start.ell
        if not self.signed_stage and not (self.log_stage and self.ell in (AUTO, first_ell)):
            raise InputError("Without signed_stage only the log stage runs: it needs log_stage=true and ell 0 or auto.")
        if self.gamma and self.reference is None:
            raise InputError("gamma pulls towards a reference matrix; give one as `reference`.")
        if self.noise_is_given and not self.weighted:
            raise InputError("A given noise level only sets the weights; use it with weighted=true.")

    @property
    def has_loss(self) -> bool:
        """Whether the sample loses to its surroundings, so that it does not float without Dirichlet nodes."""
        return bool(self.reaction or self.robin)

    @property
    def has_ambient(self) -> bool:
        """Whether a term pulls the field towards `ambient`."""
        return self.has_loss or bool(self.terms)

    @property
    def noise_is_given(self) -> bool:
        return self.noise_relative is not None or self.noise_absolute is not None


def earlier_model(recipe: Recipe) -> "Simulator | None":
    """The one that the recipe fine-tunes."""
    return None if isinstance(recipe.start, str | Path) or sparse.issparse(recipe.start) else recipe.start


def config_key(name: str) -> str:
    """Where the configuration has this field of a `Recipe`."""
    return name if name in ("method", "seed") else f"model.{name}" if name in _MODEL_KEYS else f"recipe.{name}"


def _checked_start(start: Any) -> Any:
    """A checkpoint is opened at once, as the run may replace it."""
    if sparse.issparse(start) or (isinstance(start, str) and start in STARTS):
        return start
    if isinstance(start, Path) or (isinstance(start, str) and (start.endswith(".ckpt") or Path(start).is_file())):
        return lodlearn.load(start)
    if not isinstance(start, lodlearn.Simulator):
        require_choice("start, unless it is a matrix, a Simulator or the path of a checkpoint,", start, STARTS)
    return start


def _checked_terms(terms: Any) -> "tuple[Term, ...]":
    terms = () if terms is None else tuple(terms) if isinstance(terms, list | tuple) else (terms,)
    for term in terms:
        if not isinstance(term, lodlearn.Term):
            raise InputError(f"terms must be instances of subclasses of lodlearn.Term, but one is {term!r}.")
    return terms


def _positive(name: str, value: Any) -> float:
    return require_number(name, value, 0, strict=True)


_CHECKS: dict[str, Any] = {
    "ell": lambda name, value: require_ell(value),
    "max_ell": lambda name, value: require_ell(require_integer(name, value, 0)),
    **dict.fromkeys(("seed", "posterior_samples"), lambda name, value: require_integer(name, value, 0)),
    "ambient": require_number,
    **dict.fromkeys(("dispersion", "bulk_motion"), require_flag),
    **dict.fromkeys(("cg_steps", "max_steps"), lambda name, value: require_integer(name, value, 1)),
    **dict.fromkeys(("reference_conductivity", "roughness", "width", "learning_rate"), _positive),
    **dict.fromkeys(
        ("gamma", "noise_relative", "noise_absolute", "holdout", "damping", "cg_tolerance", "tolerance"),
        lambda name, value: require_number(name, value, 0),
    ),
}

_NAMED: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {
        "start": "unit",
        "rescale": False,
        "edge_form": False,
        "definite": False,
        "log_stage": False,
        "prior": False,
        "weighted": False,
        "robust": False,
        "holdout": 0.0,
        "damping": 1e-3,
        "adaptive_damping": False,
        "cg_steps": 300,
        "cg_tolerance": 1e-3,
        "max_steps": 20,
        "tolerance": 0.0,
    },
}
