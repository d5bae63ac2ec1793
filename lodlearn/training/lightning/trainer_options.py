"""Which arguments of Lightning's `Trainer` a fit can take. The others are refused by name."""

import inspect
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from lodlearn.errors import InputError
from lodlearn.settings import warn_of_no_effect

_TYPES = {name: each.annotation for name, each in inspect.signature(Trainer.__init__).parameters.items()}
_FLAGS = dict.fromkeys(("true", "yes", "on", "y", "1"), True) | dict.fromkeys(("false", "no", "off", "n", "0"), False)
_OWN_STEPS = "the optimizer takes its own steps, on all the data"
_ONE_BATCH = "an epoch is a single batch"
# For each of these keys, whether a value is of no use, and why.
_REFUSED: dict[str, tuple[Any, str]] = {
    "gradient_clip_val": (bool, _OWN_STEPS),
    "accumulate_grad_batches": (lambda value: value != 1, _OWN_STEPS),
    "overfit_batches": (lambda value: value < 1 and value != 0, _ONE_BATCH),
    "limit_train_batches": (lambda value: value < 1, _ONE_BATCH),
    "val_check_interval": (lambda value: value != 1, _ONE_BATCH),
    **dict.fromkeys(("max_epochs", "max_steps"), (lambda value: value == 0 or value < -1, "no step would be taken")),
    **dict.fromkeys(
        ("log_every_n_steps", "check_val_every_n_epoch"), (lambda value: value < 1, "it has to be 1 or more")
    ),
}
# These steer loops and layers that a fit does not have.
_IDLE = (
    *("limit_val_batches", "limit_test_batches", "limit_predict_batches", "num_sanity_val_steps", "inference_mode"),
    *("check_val_every_n_epoch", "val_check_interval", "gradient_clip_algorithm", "sync_batchnorm", "benchmark"),
    *("reload_dataloaders_every_n_epochs", "use_distributed_sampler", "precision"),
)


def warn_of_idle_options(options: Mapping[str, Any]) -> None:
    usual = inspect.signature(Trainer.__init__).parameters
    idle = [key for key in _IDLE if options.get(key) is not None and options[key] != usual[key].default]
    warn_of_no_effect([f"trainer.{key}" for key in idle], "on this fit, which takes its own steps on all the data")


def with_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """Words such as no and off, as a command line gives them, become false where the argument is a flag."""
    return {
        key: _FLAGS.get(str(value).casefold(), value) if bool in _members(_TYPES.get(key)) else value
        for key, value in options.items()
    }


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(options, Mapping):
        raise InputError(f"trainer must be a dict of arguments for Lightning's Trainer, but is {options!r}.")
    for key, value in options.items():
        if key not in _TYPES:
            raise InputError(f"trainer.{key} is no argument of Lightning's Trainer. Check its spelling.")
        if value is not None and not _has_type(value, _TYPES[key]):
            kinds = " or ".join(dict.fromkeys(_name(kind) for kind in _members(_TYPES[key]) if kind is not type(None)))
            raise InputError(f"trainer.{key} must be {kinds}, but is {value!r}.")
        if key in _REFUSED and isinstance(value, Real) and _REFUSED[key][0](value):
            raise InputError(f"trainer.{key}={value} cannot be used: {_REFUSED[key][1]}. Leave it out.")
    callbacks = options.get("callbacks") or []
    stated = {key: value for key, value in options.items() if value is not None or type(None) in _members(_TYPES[key])}
    return {**stated, "callbacks": [callbacks] if isinstance(callbacks, Callback) else list(callbacks)}


def is_one_process(options: Mapping[str, Any]) -> bool:
    devices = options.get("devices") or 1
    is_single = len(devices) == 1 if isinstance(devices, list | tuple) else str(devices) == "1"
    return is_single and (options.get("num_nodes") or 1) == 1 and options.get("strategy") in (None, "auto")


def require_usable(trainer: Trainer) -> None:
    """Refuse what Lightning accepts, but what would hang or spoil the fit."""
    if trainer.precision not in ("32-true", "64-true"):
        raise InputError(
            f"trainer.precision={trainer.precision} is too low for the solves, which choose their own. Leave it out."
        )
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if trainer.num_nodes > 1 and isinstance(environment, LightningEnvironment) and "NODE_RANK" not in os.environ:
        raise InputError(
            f"trainer.num_nodes={trainer.num_nodes} would wait for nodes that nothing starts. "
            "Run under Slurm or torchrun, or set NODE_RANK, MASTER_ADDR and MASTER_PORT on each node."
        )


def _members(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def _has_type(value: Any, annotation: Any) -> bool:
    def fits(kind: Any) -> bool:
        origin = get_origin(kind) or kind
        if origin is Literal:
            return value in get_args(kind)
        if origin in (list, Iterable):
            return isinstance(value, list | tuple) and all(_has_type(each, get_args(kind)[0]) for each in value)
        if origin in (int, float):
            return isinstance(value, Integral if origin is int else Real) and not isinstance(value, bool)
        if origin is bool:
            return isinstance(value, Integral) and value in (0, 1)
        return not isinstance(origin, type) or isinstance(value, origin)

    return any(map(fits, _members(annotation)))


def _name(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return " or ".join(map(str, get_args(kind)))
    return {bool: "true or false", int: "a whole number", float: "a number", str: "text"}.get(
        kind, f"a {kind.__name__}"
    )
