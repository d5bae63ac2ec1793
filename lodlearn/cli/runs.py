"""The settings that a run keeps in its folder, and `lodlearn compare`."""

import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from lodlearn.io.atomic import atomic_path
from lodlearn.report.comparison import Run, compare, read_metrics, run_folders

# They say where and how a run is carried out, and do not change its model.
_BOOKKEEPING = ("output_dir", "resume", "overwrite", "progress", "cache")


def write_config(folder: Path, settings: dict[str, Any]) -> None:
    with atomic_path(folder / "config.yaml") as temporary:
        temporary.write_text(OmegaConf.to_yaml(escaped(settings)), encoding="utf-8")


def escaped(value: Any) -> Any:
    """With text that OmegaConf reads back as it is, and not as an interpolation."""
    if isinstance(value, dict):
        return {key: escaped(member) for key, member in value.items()}
    if isinstance(value, list):
        return [escaped(member) for member in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def flat_settings(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """By their dotted keys, with lists as text."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= flat_settings(value, f"{prefix}{key}.")
        elif prefix or key not in _BOOKKEEPING:
            flat[f"{prefix}{key}"] = str(value) if isinstance(value, list) else value
    return flat


def compare_runs(folder: Path, output: Path | None) -> None:
    runs = []
    for own in run_folders(folder):
        metrics = read_metrics(own)
        runs.append(Run(own.relative_to(folder).as_posix(), metrics, metrics.get("settings") or _stored_config(own)))
    comparison = compare(runs)
    print(*comparison.lines(), sep="\n")
    if output is not None:
        comparison.write(output)
        print(f"Wrote {output}")


def _stored_config(folder: Path) -> dict[str, Any]:
    """For a run whose metrics.json is older than its key `settings`."""
    try:
        config = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (FileNotFoundError, yaml.YAMLError):
        return {}
    return flat_settings(config) if isinstance(config, dict) else {}
