"""From the `_target_` nodes of a configuration to the user's own objects."""

import inspect
import sys
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from lodlearn.cli.runs import escaped
from lodlearn.errors import InputError


def objects_of(key: str, value: Any) -> Any:
    """Each node that has a `_target_`, alone or in a list, becomes its object. Other values stay."""
    if isinstance(value, list):
        return [objects_of(key, member) for member in value]
    if not (isinstance(value, dict) and "_target_" in value):
        return value
    # `python -m lodlearn` finds the modules in the current folder, and so should the installed command.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return instantiate({"_partial_": _awaits_argument(value)} | escaped(value), _convert_="all")
    except (InstantiationException, ImportError, ValueError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(
            f"{key} names {value['_target_']}, which could not be made: {cause}. Check its name and its arguments; "
            "its module has to be installed, or in the current folder."
        ) from error


def _awaits_argument(node: dict[str, Any]) -> bool:
    """Whether the target is a function that the node's arguments do not suffice for, as a penalty is."""
    target = get_object(node["_target_"])
    if not inspect.isfunction(target):
        return False
    arguments = {name: value for name, value in node.items() if not name.startswith("_")}
    try:
        inspect.signature(target).bind(*node.get("_args_", ()), **arguments)
    except TypeError:
        return True
    return False
