"""Running a command under Hydra, with paths and formulas taken literally and errors kept short."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from lodlearn.errors import InputError

_PATH_KEYS = {"data.path", "medium.path", "input", "output", "output_dir", "checkpoint", "cache"}
_PATH_KEYS |= {"recipe.start", "recipe.reference"}
_FORMULA_KEYS = {
    "boundary",
    "source",
    "flux",
    "f",
    "data.f",
    "data.flux",
    "data.boundary",
    "data.dirichlet",
    "data.active",
}
_MULTIRUN = ("-m", "--multirun")


def config_folder() -> Path:
    """conf/ lies inside the installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch(command: str, words: list[str]) -> None:
    is_sweep = any(word in _MULTIRUN for word in words)
    overrides = [_literal(word, is_sweep) for word in words if word not in _MULTIRUN]
    # Hydra wants all overrides in one run, so its flags go first.
    overrides.sort(key=lambda word: "=" in word and not word.startswith("-"))
    if is_sweep:
        if command != "train":
            raise InputError("--multirun gives each job its own folder, which only `train` has. Use a shell loop.")
        folders = [
            word.replace("output_dir", "hydra.sweep.dir", 1) for word in overrides if word.startswith("output_dir=")
        ]
        overrides = ["--multirun", *overrides, *folders]
    composed: list[DictConfig] = []
    keys = {word.partition("=")[0].lstrip("+~") for word in words}

    def task(config: DictConfig) -> None:
        if is_sweep:
            config.output_dir, config.progress = HydraConfig.get().runtime.output_dir, False
            _run(command, config, keys)
        else:
            # A single run starts outside Hydra, which would add lines of its own to an error.
            composed.append(config)

    # Makes Hydra raise errors instead of printing them with a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with _short_errors(command):
        original, sys.argv = sys.argv, [f"lodlearn {command}", *overrides]
        try:
            hydra.main(str(config_folder()), command, version_base="1.3")(task)()
        finally:
            # Lightning starts the other processes of a distributed run by repeating the command line.
            sys.argv = original
        for config in composed:
            _run(command, config, keys)


def _run(command: str, config: DictConfig, changed_keys: set[str]) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if command == "train":
        import_module("lodlearn.cli.train").train(settings, changed_keys)
    elif command == "generate":
        import_module("lodlearn.cli.commands").generate(settings, changed_keys)
    else:
        getattr(import_module("lodlearn.cli.commands"), command)(settings)


def _literal(word: str, is_sweep: bool) -> str:
    """Quote a path, name or formula, since Hydra's grammar gives commas, brackets and accents a meaning."""
    key, equals, value = word.partition("=")
    key = key.lstrip("+")
    is_text = key in _PATH_KEYS | _FORMULA_KEYS or key.startswith(("data.variables.", "medium.variable"))
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    is_interpolation = is_sweep and "${" in value
    if not equals or not is_text or is_quoted or is_interpolation or value == "null":
        return word
    splits = is_sweep and key != "output_dir" and not os.path.exists(value)  # noqa: PTH110
    parts = re.split(r",(?![^(]*\))", value) if splits else [value]
    quoted = [QuotedString(part.replace("${", "\\${"), Quote.single).with_quotes() for part in parts]
    return f"{word.partition('=')[0]}={','.join(quoted)}"


@contextmanager
def _short_errors(command: str) -> Iterator[None]:
    advice = f"`lodlearn {command} --help` lists the keys."
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"`lodlearn {command}` needs {error.full_key}=... {advice}") from error
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("Config search path")[0].partition("\nSee http")[0]
        unknown = re.match(r"Could not override '([^']*)'", message)
        if unknown:
            message = f"There is no key {unknown[1]!r}."
        raise InputError(f"{' '.join((message or str(error.__cause__)).split()).rstrip('.')}. {advice}") from error
