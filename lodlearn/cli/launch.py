"""Running a command under Hydra, with paths and formulas taken literally and errors kept short."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException, ValidationError
from yaml import YAMLError

from lodlearn.cli.schema import SCHEMAS, absent_keys, register_schemas, unknown_keys
from lodlearn.errors import InputError

_PATH_KEYS = {"data.path", "medium.path", "input", "output", "output_dir", "checkpoint", "cache"}
_PATH_KEYS |= {"recipe.start", "recipe.reference"}
_FORMULA_KEYS = {"boundary", "source", "flux", "f"}
_FORMULA_KEYS |= {f"data.{key}" for key in ("f", "flux", "boundary", "dirichlet", "active", "u_std")}
_MULTIRUN = ("-m", "--multirun")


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
        modes = [word.partition("=")[2] for word in words if word.lstrip("+").startswith("hydra.mode=")]
        asks_for_sweep = "MULTIRUN" in modes[-1] if modes else preview and preview.hydra.mode == RunMode.MULTIRUN
        is_sweep = bool(asks_for_sweep) or any(word in _MULTIRUN for word in words)
        overrides = [_literal(word, is_sweep) for word in words if word not in _MULTIRUN]
        # Hydra wants all overrides in one run, so its flags go first.
        overrides.sort(key=lambda word: "=" in word and not word.startswith("-"))
        if is_sweep:
            folders = [word for word in overrides if word.lstrip("+").startswith("output_dir=")]
            if not folders and preview and preview.get("output_dir") is not None:
                folders = [_literal(f"output_dir={preview.output_dir}", False)]
            overrides = ["--multirun", *overrides, *(f"hydra.sweep.dir={word.partition('=')[2]}" for word in folders)]
            _require_sweepable(command)
        keys = {word.partition("=")[0].lstrip("+~") for word in words}
        for config in _compose_or_sweep(command, overrides, keys):
            _run(command, config, keys)


def _require_sweepable(command: str) -> None:
    if command != "train":
        raise InputError(
            "A sweep (--multirun) gives each job its own folder, which only `train` has. Use a shell loop."
        )


def _own_config(command: str, words: list[str]) -> DictConfig | None:
    """What a user's own config files set, which has to be known before the command line is handed to Hydra."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    for flags in (("--config-dir", "-cd"), ("--config-path", "-cp"), ("--config-name", "-cn")):
        parser.add_argument(*flags, nargs="?")
    options, rest = parser.parse_known_args(words)
    if not any(vars(options).values()):
        return None
    groups = [word.partition(",")[0] for word in rest if re.match(r"\+*(experiment|recipe|hydra/\w+)=\w", word)]
    groups += [word.partition(",")[0] for word in rest if re.match(r"\+[\w/]+=\w", word) and word not in groups]
    if options.config_dir:
        groups.append(f"hydra.searchpath=[{_quoted(f'file://{Path(options.config_dir).resolve()}')}]")
    with hydra.initialize_config_dir(
        str(Path(__file__).parent / (options.config_path or config_folder())), version_base="1.3"
    ):
        return hydra.compose(options.config_name or command, list(dict.fromkeys(groups)), return_hydra_config=True)


def _compose_or_sweep(command: str, overrides: list[str], keys: set[str]) -> list[DictConfig]:
    """The config of a single run. Hydra runs the jobs of a sweep itself, once it has checked them all."""
    composed: list[DictConfig] = []

    def task(config: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _require_sweepable(command)
            config.output_dir, config.progress = HydraConfig.get().runtime.output_dir, False
            _run(command, config, keys)
        else:
            # A single run starts outside Hydra, which would add lines of its own to an error.
            composed.append(config)

    original, sys.argv = sys.argv, [f"lodlearn {command}", *overrides]
    try:
        hydra.main(str(config_folder()), command, version_base="1.3")(task)()
    finally:
        # Lightning starts the other processes of a distributed run by repeating the command line.
        sys.argv = original
    return composed


def _run(command: str, config: DictConfig, changed_keys: set[str]) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    text = OmegaConf.to_yaml(config)
    for key in absent_keys(settings, SCHEMAS[command]):
        raise InputError(f"The key {key} cannot be removed. Give it a value, or null.")
    for key in unknown_keys(settings, SCHEMAS[command]):
        if "." in key:
            raise InputError(f"There is no key {key!r}. `lodlearn {command} --help` lists the keys.")
        if key != "paper_start" and not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", text):
            warnings.warn(f"There is no key {key!r}, so it has no effect.", stacklevel=2)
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
