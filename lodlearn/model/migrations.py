"""From the content of each older checkpoint format to that of the next."""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]


def _version_1_to_2(content: Content) -> Content:
    """The grid gains a site. The state of a run becomes one record, with each stage's matrix inside the stage."""
    content = content | {"site": None}
    if "training" not in content:
        return content
    training = dict(content["training"])
    progress = dict(training.pop("progress"))
    stages = [
        {
            "stage": {key: old[key] for key in ("logarithmic", "ell", "width", "all_data", "centre", "start")},
            **{key: old[key] for key in ("status", "steps", "score", "noise", "spread")},
            "entries": entries,
            "held_out": None
            if old["all_data"]
            else {"error": old["held_out_error"], **{key: old[key] for key in ("value_error", "constant_error")}},
        }
        for old, entries in zip(progress.pop("stages"), progress.pop("entries"), strict=True)
    ]
    return content | {"training": training | progress | {"stages": stages}}


def _version_2_to_3(content: Content) -> Content:
    return content | {"dynamics": None}


def _version_3_to_4(content: Content) -> Content:
    return content | {"posterior": None}


MIGRATIONS: dict[int, Callable[[Content], Content]] = {1: _version_1_to_2, 2: _version_2_to_3, 3: _version_3_to_4}
