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


def _version_4_to_5(content: Content) -> Content:
    """Each finished stage of a run gains the question that it answered, and its rival.

    Format 4 did not say which stage was running. The schedule goes on from the finished ones, so an interrupted
    stage starts again. Only the first stage is known without that, and keeps its weights.
    """
    if "training" not in content:
        return content
    records: list[Content] = []
    training, best = _with_term_weights(content["training"]), None
    old = [_with_term_weights(record) for record in training["stages"]]
    for index, record in enumerate(old):
        stage = {key: value for key, value in record["stage"].items() if key not in ("revises_beliefs", "step_limit")}
        terms = dict(stage.get("terms") or {})
        terms = {"capacity_roughness": terms.pop("roughness", None), **terms}
        rival = None if best is None else records[best]
        question = _question_of(record["stage"], terms, None if rival is None else rival["stage"])
        if question == "final log" and stage.get("is_last") and rival is not None and not rival["stage"]["logarithmic"]:
            best = rival["stage"]["centre"]
        stage |= {"terms": terms, "question": question, "rival": best}
        records.append({key: value for key, value in record.items() if key != "was_rushed"} | {"stage": stage})
        best = index if _has_won(records[-1], rival) else best
    if records:
        has_ended = records[-1]["stage"]["question"] == "final signed" or records[-1]["stage"].get("is_last")
        training = {key: training[key] for key in ("history", "spread", *["stretch"] * bool(has_ended))}
    return content | {"training": training | {"stages": records}}


def _with_term_weights(record: Content) -> Content:
    record = dict(record)
    weights = record.pop("dynamic_weights", None)
    return record | {"term_weights": [] if weights is None else [weights]}


def _question_of(stage: Content, terms: Content, rival: Content | None) -> str:
    if stage.get("revises_beliefs"):
        return "evidence"
    if stage["all_data"]:
        return "final log" if stage["logarithmic"] else "final signed"
    if not stage["logarithmic"]:
        return "signed" if rival is None or rival["logarithmic"] else "width" if stage["ell"] == rival["ell"] else "ell"
    if rival is None or rival["question"] == "evidence":
        return "log"
    names = {"bulk_motion": "bulk motion", "dispersive": "dispersion", "capacity_roughness": "capacity roughness"}
    return next((name for key, name in names.items() if terms.get(key) != rival["terms"].get(key)), "roughness")


def _has_won(record: Content, rival: Content | None) -> bool:
    """By the rules of format 4."""
    stage, question = record["stage"], record["stage"]["question"]
    if question.startswith("final") or rival is None or question in ("evidence", "log", "signed"):
        return not question.startswith("final")
    if question == "bulk motion" and record["held_out"]["value_error"] < 1.1 * rival["held_out"]["value_error"]:
        return True
    must_gain = stage["ell"] > rival["stage"]["ell"] or (stage["logarithmic"] and bool(record["term_weights"]))
    factor = {"bulk motion": 1.3, "dispersion": 1.1}.get(question, 0.998 if must_gain else 1.0)
    return bool(record["score"] < factor * rival["score"])


MIGRATIONS: dict[int, Callable[[Content], Content]] = {
    1: _version_1_to_2,
    2: _version_2_to_3,
    3: _version_3_to_4,
    4: _version_4_to_5,
}
