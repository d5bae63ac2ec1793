"""Ranges such as 1:1:12 in a config file, which YAML 1.1 takes for numbers in base 60."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml
from hydra.conf import HydraConf
from omegaconf import DictConfig, OmegaConf


def restore_ranges(config: DictConfig, hydra: HydraConf) -> None:
    """Give each key that has such a number the text that its file spells it with."""
    folders = [Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"]
    chosen = [f"{group.partition('@')[0]}/{name}.yaml" for group, name in hydra.runtime.choices.items() if name]
    files = {file for folder in folders for file in (*folder.glob("*.yaml"), *folder.glob("*/*.yaml"))}
    files |= {folder / name for folder in folders for name in chosen if (folder / name).is_file()}
    data = config.get("data")
    groups = [group for group in (config, data, data and data.get("select")) if isinstance(group, DictConfig)]
    for file in files:
        # The folder may hold files that are no configs.
        with suppress(yaml.YAMLError, OSError, UnicodeError):
            for key, text in _in_base_60(yaml.compose(file.read_text(encoding="utf-8"))):
                for group in groups:
                    if (
                        key in group
                        and not OmegaConf.is_interpolation(group, key)
                        and group[key] == yaml.safe_load(text)
                    ):
                        group[key] = text


def _in_base_60(node: yaml.Node | None) -> Iterator[tuple[str, str]]:
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if isinstance(value, yaml.ScalarNode) and value.tag.endswith(("int", "float")) and ":" in value.value:
            yield key.value, value.value
        yield from _in_base_60(value)
