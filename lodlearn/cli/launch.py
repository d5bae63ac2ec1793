"""Running a command under Hydra, with paths and formulas taken literally and errors kept short."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException, ValidationError
from yaml import YAMLError

from lodlearn.cli.given import Given
from lodlearn.cli.ranges import restore_ranges
from lodlearn.cli.schema import SCHEMAS, register_schemas, unknown_keys
from lodlearn.errors import InputError

_PATH_KEYS = {"data.path", "medium.path", "input", "output", "output_dir", "checkpoint", "cache", "runs"}
_PATH_KEYS |= {"recipe.start", "recipe.reference", "data.imaginary", "data.phase", "data.validation"}
_FORMULA_KEYS = {"boundary", "source", "flux", "f", "initial", "capacity", "density", "dirichlet"}
_FORMULA_KEYS |= {f"data.{key}" for key in ("f", "flux", "boundary", "dirichlet", "active", "u_std", "density")}
_PORT_KEYS = {"ports", "data.ports"}
_SERIES_KEYS = {"time", "frequency", "data.time", "data.frequency", "data.port_loads", *_PORT_KEYS}
_OUTER_COMMA = re.compile(r",(?![^(]*\))")
_MULTIRUN = ("-m", "--multirun")
_CONFIG_FLAGS = {flag: name for name in ("dir", "path", "name") for flag in (f"--config-{name}", f"-c{name[0]}")}


def config_folder() -> Path:
    """conf/ lies inside the installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def launch(command: str, words: list[str]) -> None:
    register_schemas()
    # Makes Hydra raise errors instead of printing them with a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with _short_errors(command):
        preview = _own_config(command, words)
        keys = {word.partition("=")[0].lstrip("+~") for word in words}
        # A primary config of the user's, or a tilde, can leave keys out.
        is_partial = preview is not None or any(word.startswith("~") for word in words)
        run = partial(run_command, command, keys, _compose(config_folder(), command, []), is_partial)
        for config in _compose_or_sweep(command, _overrides(command, words, preview), run):
            run(config)


def _overrides(command: str, words: list[str], preview: DictConfig | None) -> list[str]:
    """The command line for Hydra."""
    modes = [word for word in words if word.lstrip("+").startswith("hydra.mode=")]
    asks_for_sweep = "MULTIRUN" in modes[-1] if modes else preview and preview.hydra.mode == RunMode.MULTIRUN
    is_sweep = bool(asks_for_sweep) or any(word in _MULTIRUN for word in words)
    overrides = [_literal(word, is_sweep) for word in words if word not in _MULTIRUN]
    # Hydra wants all overrides in one run, so its flags go first.
    overrides.sort(key=lambda word: "=" in word and not word.startswith("-"))
    if not is_sweep:
        return overrides
    _require_sweepable(command)
    folders = [word.partition("=")[2] for word in overrides if word.lstrip("+").startswith("output_dir=")]
    if not folders and preview and preview.get("output_dir") is not None:
        folders = [_quoted(str(preview.output_dir))]
    table = "++hydra.callbacks.comparison._target_=lodlearn.cli.sweep.FinalTable"
    return ["--multirun", *overrides, table, *(f"hydra.sweep.dir={folder}" for folder in folders)]


def _require_sweepable(command: str) -> None:
    if command != "train":
        raise InputError(
            "A sweep (--multirun) gives each job its own folder, which only `train` has. Use a shell loop."
        )


def _own_config(command: str, words: list[str]) -> DictConfig | None:
    """What a user's own config files set, which has to be known before the command line is handed to Hydra."""
    parts = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
    flags = {_CONFIG_FLAGS[flag]: value for flag, value in pairwise(parts) if flag in _CONFIG_FLAGS}
    if not flags:
        return None
    choices = [
        word.partition(",")[0] for word in words if re.match(r"(\++[\w/]+|experiment|recipe|hydra/\w+)=\w", word)
    ]
    if "dir" in flags:
        choices.append(f"hydra.searchpath=[{_quoted('file://' + str(Path(flags['dir']).resolve()))}]")
    folder = Path(__file__).parent / flags.get("path", config_folder())
    return _compose(folder, flags.get("name", command), choices, with_hydra=True)


def _compose(folder: Path, name: str, overrides: list[str], with_hydra: bool = False) -> DictConfig:
    with hydra.initialize_config_dir(str(folder), version_base="1.3"):
        return hydra.compose(name, overrides, return_hydra_config=with_hydra)


def _compose_or_sweep(command: str, overrides: list[str], run: Callable[..., Any]) -> list[DictConfig]:
    """The config of a single run. Hydra runs the jobs of a sweep itself, once it has checked them all."""
    composed: list[DictConfig] = []

    def task(config: DictConfig) -> float | None:
        restore_ranges(config, HydraConfig.get())
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _require_sweepable(command)
            config.output_dir, config.progress = HydraConfig.get().runtime.output_dir, False
            return run(config, in_sweep=True)
        if HydraConfig.get().sweeper.get("params"):
            warnings.warn("hydra.sweeper.params has no effect without hydra.mode=MULTIRUN.", stacklevel=2)
        # A single run starts outside Hydra, which would add lines of its own to an error.
        composed.append(config)
        return None

    for word in overrides:
        if re.match(r"recipe=null$|(recipe|experiment)=\[?[-+.\d]+\]?$", word):
            raise InputError(f"{word} must name a config file, such as recipe=paper. Put a number in quotes.")
    original, sys.argv = sys.argv, [f"lodlearn {command}", *overrides]
    try:
        with _help_as_text():
            hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    finally:
        # Lightning starts the other processes of a distributed run by repeating the command line.
        sys.argv = original
    return composed


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 describes one of its flags by an object, and from Python 3.14 on argparse takes only text."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        text = options.get("help")
        return original(parser, *names, **options | {"help": text if isinstance(text, str | None) else str(text)})

    parser_class: Any = argparse.ArgumentParser
    parser_class.add_argument = add_argument
    try:
        yield
    finally:
        parser_class.add_argument = original


def run_command(
    command: str,
    typed_keys: set[str],
    defaults: DictConfig,
    is_partial: bool,
    config: DictConfig,
    in_sweep: bool = False,
) -> float | None:
    """With a composed `config`, which `is_partial` if it may lack keys. The job of a sweep returns its score."""
    if is_partial:
        with open_dict(defaults):
            config = cast(DictConfig, OmegaConf.merge(defaults, config))
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for key in unknown_keys(settings, SCHEMAS[command]):
        if "." in key:
            raise InputError(f"There is no key {key!r}. `lodlearn {command} --help` lists the keys.")
        # Other keys may interpolate it, as those of recipe=paper do paper_start.
        if key != "paper_start" and not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", str(config)):
            warnings.warn(f"There is no key {key!r}, so it has no effect.", stacklevel=2)
    given = Given(settings, typed_keys, cast(dict[str, Any], OmegaConf.to_container(defaults, resolve=True)))
    if in_sweep:
        return import_module("lodlearn.cli.sweep").run_job(given)
    getattr(import_module(f"lodlearn.cli.{'train' if command == 'train' else 'commands'}"), command)(given)
    given.warn_of_unused()
    return None


def _literal(word: str, is_sweep: bool) -> str:
    """Quote a path, name or formula, since Hydra's grammar gives commas, brackets and accents a meaning."""
    key, equals, value = word.partition("=")
    key = key.lstrip("+")
    is_text = key in _PATH_KEYS | _FORMULA_KEYS or key.startswith(("data.variables.", "medium.variable"))
    is_text |= key in _SERIES_KEYS and not value.startswith("[")
    # A solid has a formula for each component.
    is_list = key in _PORT_KEYS | _FORMULA_KEYS and value.startswith("[") and value.endswith("]")
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    is_interpolation = is_sweep and "${" in value
    if is_list and re.fullmatch(r"[^'\"\[\]]+", value[1:-1]):
        # A shell takes the quotes off the formulas in a list.
        parts = _OUTER_COMMA.split(value[1:-1])
        return f"{word.partition('=')[0]}=[{','.join(_quoted(part.strip()) for part in parts)}]"
    if not equals or not is_text or is_list or is_quoted or is_interpolation or value == "null":
        return word
    splits = is_sweep and key != "output_dir" and not os.path.exists(value)  # noqa: PTH110
    parts = _OUTER_COMMA.split(value) if splits else [value]
    return f"{word.partition('=')[0]}={','.join(map(_quoted, parts))}"


def _quoted(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


@contextmanager
def _short_errors(command: str) -> Iterator[None]:
    advice = f"`lodlearn {command} --help` lists the keys."
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"`lodlearn {command}` needs {error.full_key}=... {advice}") from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, ValidationError) else error
        if isinstance(cause, ValidationError):
            key = cause.full_key or str(error).removeprefix("Error merging override ").partition("=")[0]
            reason = str(cause).partition("\n")[0].rstrip(".")
            raise InputError(f"{key} has the wrong type: {reason}. {advice}") from error
        message = str(error).partition("Config search path")[0].partition("\nSee http")[0]
        unknown = re.match(r"Could not override '([^']*)'", message)
        if unknown:
            message = f"There is no key {unknown[1]!r}."
        raise InputError(f"{' '.join((message or str(error.__cause__)).split()).rstrip('.')}. {advice}") from error
