"""Every command except `train`. Each imports torch and matplotlib only if it needs them."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import lodlearn
from lodlearn.cli.formulas import drives_from, predict_formulas, reference_for
from lodlearn.cli.given import Given
from lodlearn.cli.inputs import FIELD_ONLY_KEYS, masks_from, measurements_from, medium_from, survey_from, synthetic_from
from lodlearn.cli.runs import compare_runs
from lodlearn.data.readings import is_listed
from lodlearn.data.selection import snapshot
from lodlearn.data.summary import describe_port_loads, headline, summarize
from lodlearn.diagnosis.later_use import LOW_COVERAGE
from lodlearn.errors import InputError, require_choice
from lodlearn.io.atomic import atomic_path
from lodlearn.io.paths import SURVEY, ending, user_path
from lodlearn.io.writing import (
    CONDUCTIVITY_ENDINGS,
    FIELD_ENDINGS,
    MAP_ENDINGS,
    MATRIX_ENDINGS,
    PARAVIEW_ENDINGS,
    deviations_path,
    write_conductivity,
    write_map,
    write_matrices,
    write_measurements,
)
from lodlearn.mesh.edges import has_row_sums
from lodlearn.mesh.probing import usual_resolution
from lodlearn.settings import Settings, warn_of_no_effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lodlearn.data.measurements import Measurements
    from lodlearn.model.simulator import Simulator

_EXPORTS = {"matrix": MATRIX_ENDINGS, "map": MAP_ENDINGS, "conductivity": CONDUCTIVITY_ENDINGS}
_NO_SCALE = "The data did not fix the scale of S, so it is known only up to a factor."


def simulate(settings: Given) -> None:
    output = _output(settings, [*FIELD_ENDINGS, ".png"])
    model, path = lodlearn.load(settings["checkpoint"]), settings["input"]
    uncertainty: Any = settings["uncertainty"] or "summary"
    scan = None
    if path is None:
        model = _under_boundary(model, settings, *masks_from(settings["data"], model.grid))
        settings.refuse_unused(
            "data",
            "the keys under data describe a file, and there is no input. A model keeps the grid and the density of "
            "its training; boundary, source and flux drive it.",
        )
        result = predict_formulas(model, settings, uncertainty)
    elif settings["initial"] is not None:
        raise InputError("The first frame of the input is its initial state. Leave out initial.")
    else:
        changes = drives_from(settings, model.grid)
        measured = [f"data.{key}" for key in ("u_std", "port_loads") if settings["data"][key] is not None]
        warn_of_no_effect(measured, "on simulate, which reads no measured values")
        changes |= {"frequency": settings["frequency"], "time": settings["time"]}
        data = measurements_from(path, settings, model.grid, _has_loss(model, settings), **changes)
        model = _under_boundary(model, settings, *_other_masks(model, data))
        reference, fields = reference_for(settings, data), ending(output) not in SURVEY
        result, scan = model.predict(data, reference, fields=fields, uncertainty=uncertainty), data.scan
    if ending(output) == ".png":
        from lodlearn.report.dynamic_figures import dynamic_fields_figure
        from lodlearn.report.figures import fields_figure
        from lodlearn.report.solid_figures import displacements_figure

        draw = fields_figure if result.is_steady else dynamic_fields_figure
        _save_figure(output, (displacements_figure if result.grid.is_solid else draw)(result))
    else:
        tensors = _tensors(model, result, settings) if ending(output) in PARAVIEW_ENDINGS else None
        output = write_measurements(output, result, keep_readings=False, scan=scan, on_cells=tensors)
    beside = None if result.u_std is None else deviations_path(output)
    print(f"Wrote {output}{'' if beside is None else f' and {beside}'}: {headline(result)}")
    if np.iscomplexobj(result.u) and model.dynamics is not None and model.dynamics.sign < 0:
        print("Like the training data, the input and the output are amplitudes of e^(−iωt).")
    print(*describe_port_loads(result), *result.notes, sep="\n")


def _tensors(model: "Simulator", result: "Measurements", settings: Settings) -> dict[str, np.ndarray] | None:
    if not (result.grid.is_solid and result.is_steady):
        return None
    strains, stresses = model.strains_and_stresses(result.u, settings["reference_conductivity"])
    if np.isnan(stresses).all():
        print(f"{_NO_SCALE} For stresses, give Young's modulus as reference_conductivity.")
        return {"strain": strains}
    return {"strain": strains, "stress": stresses}


def _under_boundary(
    model: "Simulator", settings: Settings, dirichlet: np.ndarray | None, ports: np.ndarray | None
) -> "Simulator":
    changes = dirichlet, ports, settings["robin"], settings["ambient"]
    return model if all(own is None for own in changes) else model.with_boundary(*changes)


def _has_loss(model: "Simulator", settings: Settings) -> bool:
    return bool(settings["robin"]) or has_row_sums(model.matrix, model.grid.free.ravel())


def _other_masks(model: "Simulator", data: "Measurements") -> tuple[np.ndarray | None, np.ndarray | None]:
    """Those of data that a setting has given other Dirichlet nodes than the model."""
    is_same = np.array_equal(data.grid.prescribed, model.grid.prescribed)
    return (None, None) if is_same else (data.grid.dirichlet, data.ports)


def evaluate(settings: Settings) -> None:
    output = None if settings["output"] is None else _output(settings, [".json"])
    model = lodlearn.load(settings["checkpoint"])
    data = measurements_from(settings["input"], settings, model.grid, _has_loss(model, settings))
    dirichlet, ports = _other_masks(model, data)
    if settings["data"]["ports"] is not None and dirichlet is None and data.port_loads is None:
        warn_of_no_effect(["data.ports"], "on evaluate without measured loads")
    model = _under_boundary(model, settings, dirichlet, ports)
    scores = model.evaluate(data, reference_for(settings, data))
    errors = {index: error for index, error in enumerate(scores["errors"]) if error is not None}
    if not errors:
        raise InputError("All measured values equal the model's offset, so there is no relative error to give.")
    if causes := ", ".join(dict.fromkeys(finding["cause"] for finding in scores["findings"])):
        print(f"The figures below include what the warnings name: {causes}.")
    worst = max(errors, key=errors.__getitem__)
    print(f"Relative error on {len(errors)} experiments, their noise included: {scores['error']:.3%}")
    print(
        f"Per experiment: median {np.median(list(errors.values())):.3%}, worst {errors[worst]:.3%} (experiment {worst})"
    )
    if "error_without_bulk_motion" in scores:
        print(
            "A smooth load for bulk motion was fitted to each experiment, as in training. "
            f"Without it, as `simulate` predicts, the error is {scores['error_without_bulk_motion']:.3%}."
        )
    if "median" in scores:
        print(f"Per reading: median {scores['median']:.3%}, 90th percentile {scores['p90']:.3%}")
    if scores.get("port_load_error") is not None:
        inside = scores.get("port_load_coverage")
        print(
            f"Relative error of the loads at the ports: {scores['port_load_error']:.3%}"
            + ("" if inside is None else f"; their 90% intervals hold {inside:.0%} of them")
        )
    if "coverage" in scores:
        print(
            f"The error bars expect {scores['expected_error']:.3%}, and their 90% intervals hold "
            f"{scores['coverage']:.0%} of the values, both with the noise."
            + " So they are too narrow here, or these data are noisier than the training data."
            * (scores["coverage"] < LOW_COVERAGE and not causes)
        )
    if output is not None:
        with atomic_path(output) as temporary:
            temporary.write_text(json.dumps(scores, indent=1))


def compare(settings: Settings) -> None:
    compare_runs(user_path(settings["runs"]), None if settings["output"] is None else _output(settings, [".csv"]))


def export(settings: Settings) -> None:
    what = settings["what"]
    if what is not None:
        require_choice("what", what, _EXPORTS)
    output = _output(settings, _EXPORTS.get(what, (*MATRIX_ENDINGS, *_EXPORTS["conductivity"])))
    model = lodlearn.load(settings["checkpoint"])
    if what == "map":
        _export_map(output, model, settings["resolution"])
        return
    dynamics = model.dynamics
    if ending(output) not in MATRIX_ENDINGS:
        tensors = model.conductivity()
        maps = dynamics.maps(model.grid, tensors) if dynamics else {}
        written = ", ".join(map(str, write_conductivity(output, model.grid, tensors, maps)))
        print(f"Wrote {written}: the effective {', '.join(['conductivity', *maps]).replace('_', ' ')}.")
        print("It sums the conductances in each cell. For a map of the material, use what=map.")
    else:
        capacity = dynamics.matrix(model.grid) if dynamics else None
        print("Wrote", ", ".join(map(str, write_matrices(output, model.grid, model.matrix, capacity, model.offset))))
    if dynamics is not None:
        sign, stiffening = "+" if dynamics.sign > 0 else "−", ""
        if dynamics.power:
            stiffening = f" (ν / {dynamics.reference_frequency!r} Hz)^{dynamics.power!r}"
        waves = f"(1 {sign} {dynamics.loss!r} i){stiffening} S − ω² C, where C = ρM"
        print(f"At the frequency ν = ω / 2π the operator is {waves if dynamics.is_wave else f'S {sign} iωC'}.")
    if dynamics is not None and dynamics.terms:
        print("Your own terms add to that. Their steady part is in S, and the rest only in the checkpoint.")
    if model.grid.site is not None and (mirrors := model.grid.site.mirrors):
        print(f"The grid is one of {2**mirrors} mirror images, and takes that share of each current.")
    if model.scale == "unknown":
        print(_NO_SCALE)
    if model.robin:
        print(f"S includes the loss through the boundary, with the coefficient {model.robin!r}.")
    if model.offset:
        print(f"The model solves S (u − offset) = M f on the free nodes, with offset = {model.offset!r}.")


def _export_map(output: Path, model: "Simulator", resolution: float | None) -> None:
    from lodlearn.model.material import property_name

    values, deviations = model.property_map(resolution)
    resolution = resolution or usual_resolution(model.grid)
    written = ", ".join(map(str, write_map(output, model.grid, values, deviations, resolution)))
    name = property_name(model)
    print(
        f"Wrote {written}: the {name} at a resolution of {resolution:.3g}, from {np.nanmin(values):.4g} to "
        f"{np.nanmax(values):.4g}."
    )
    if model.posterior is None:
        print("This model has no error bars, so the deviations are NaN.")
    if model.scale == "unknown":
        print(_NO_SCALE)


def inspect(settings: Settings) -> None:
    from lodlearn.report.figures import data_figure
    from lodlearn.report.reading_figures import layout_figure

    name = "".join(letter for letter in Path(settings["input"]).stem if letter not in "*?[]") or "data"
    output = _output(settings, [".png", ".pdf", ".svg"], f"{name}-inspect.png")
    data = measurements_from(settings["input"], settings)
    print(*summarize(data), sep="\n")
    _save_figure(
        output,
        layout_figure(data)
        if is_listed(data) and data.is_steady
        else data_figure(data if data.is_steady else snapshot(data)),
    )
    print(f"Drew {output}")


def generate(settings: Given) -> None:
    output = _output(settings, FIELD_ENDINGS)
    is_survey = ending(output) in SURVEY
    for key in sorted(settings.typed):
        if key.partition(".")[0] in (FIELD_ONLY_KEYS if is_survey else {"survey"}):
            raise InputError(
                f"{key} has no effect here: an output in {', '.join(SURVEY)} is a survey, and no other is."
            )
    data = survey_from(settings) if is_survey else synthetic_from(settings)
    print(f"Wrote {write_measurements(output, data)}: {headline(data)}")


def lod(settings: Settings) -> None:
    from lodlearn.multiscale.lod import VARIANTS

    output, variant = _output(settings, [*MATRIX_ENDINGS, ".ckpt"]), settings["variant"]
    require_choice("variant", variant, VARIANTS)
    if ending(output) == ".ckpt" and (variant != "galerkin" or output.exists()):
        raise InputError("A checkpoint needs the symmetric variant=galerkin, and the name of a file that is new.")
    grid, medium = medium_from(settings)
    matrix = lodlearn.LOD(grid, medium, settings["ell"], settings["refinement"]).stiffness(variant)
    if ending(output) == ".ckpt":
        lodlearn.Simulator(grid, matrix).save(output)
        print("Wrote", output)
    else:
        print("Wrote", ", ".join(map(str, write_matrices(output, grid, matrix))))


def _output(settings: Settings, endings: Collection[str], usual: str = "") -> Path:
    """The output path, checked before any work is done."""
    output = user_path(str(settings["output"] or usual))
    require_choice(f"The ending of the output {output}", ending(output), endings)
    inputs = [
        settings.get(key)
        for key in (
            "input",
            "checkpoint",
            "boundary",
            "source",
            "flux",
            "initial",
            "time",
            "dirichlet",
            "ports",
            "mesh",
        )
    ]
    for path in [*inputs, settings.get("medium", {}).get("path"), *settings.get("data", {}).values()]:
        if isinstance(path, str) and user_path(path).resolve() == output.resolve():
            raise InputError(f"The output {output} would replace an input. Choose another name.")
    return output


def _save_figure(path: Path, figure: "Figure") -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
