"""The self-contained HTML report of a training run."""

import base64
import io
import math
import warnings
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lodlearn.data.blocks import SensorBlock, measured_blocks
from lodlearn.data.deformation import deformation, free_motion, moved
from lodlearn.data.measurements import Measurements
from lodlearn.data.readings import list_readings
from lodlearn.data.selection import component_of, selected, thinned
from lodlearn.data.summary import summarize
from lodlearn.errors import InputError
from lodlearn.inference.coverage import readings_and_coverage
from lodlearn.mesh.conductivity import mean_over_directions
from lodlearn.mesh.probing import usual_resolution
from lodlearn.model.evaluation import with_bulk_motion
from lodlearn.model.material import Conduction, property_name
from lodlearn.model.probes import predict_probes, probe_profiles
from lodlearn.model.simulator import Simulator
from lodlearn.model.transient import sketched_films
from lodlearn.report import dynamic_figures, error_figures, figures, material_figures, reading_figures, solid_figures
from lodlearn.report.panels import spread_choice
from lodlearn.training.results.change_metrics import CLEAR_CHANGE

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
img { max-width: 100% }
.verdict { background: #f1f5f9; border-left: 4px solid #2563eb; padding: .8rem 1rem .8rem 2rem }
.findings { background: #fef3c7; border-left: 4px solid #d97706; padding: .8rem 1rem .8rem 2rem }
table { border-collapse: collapse }
td, th { padding: .15rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
"""
_ON_DOUBTS = (
    "Uncertainty of that map",
    "Of the mean over the directions, cell by cell. The errors of neighbouring cells largely cancel in a prediction.",
)
_ON_RESIDUALS = (
    "These experiments took part in the final fit. Residuals with a visible pattern are model error; speckle is noise."
)
_DOUBT_LABEL = "standard deviation in %"
_FEWEST_EXPERIMENTS = 8


def report_page(simulator: Simulator, data: Measurements, name: str, start: Simulator | None = None) -> str:
    """`start` is the model that the run has fine-tuned."""
    metrics, found = simulator.metrics, len(simulator.metrics.get("findings", ()))
    # The training loads are safe to simulate, however weakly they fix the scale.
    plain = Simulator(
        simulator.grid, simulator.matrix, ell=simulator.ell, offset=simulator.offset, dynamics=simulator.dynamics
    )
    units = "up to an unknown factor" if simulator.scale == "unknown" else "in the units of the data"
    doubts = None if simulator.posterior is None or simulator.grid.is_solid else simulator.conductivity_uncertainty()
    change = [] if start is None else [_on_change(simulator, start)]
    material, mapped = _on_material(simulator, units)
    sections = [
        f"<h1>lodlearn run {escape(name)}</h1>",
        f"<h2>Findings</h2>{_list(metrics['verdict'][:found], 'findings')}" * bool(found),
        f"<h2>Verdict</h2>{_list(metrics['verdict'][found:], 'verdict')}",
        f"<h2>Data</h2>{_list(summarize(data), 'data')}",
        *change,
        *material,
        *(
            _on_readings(plain, data, units, metrics["readings"], doubts)
            if metrics.get("readings")
            else _on_solid(plain, data)
            if data.grid.is_solid
            else _on_fields(plain, data, units, doubts, mapped)
        ),
        *([] if simulator.posterior is None else _on_error_bars(simulator, data)),
        _section(
            "Convergence",
            "One colour per stage. Trials run without the held-out data; the best is then repeated on all data.",
            figures.convergence_figure(metrics["history"]),
        ),
        _stage_table(metrics["stages"]),
        _effort_line(metrics.get("effort")),
    ]
    if simulator.ell or not metrics.get("readings"):
        explanation = (
            "A quasi-local matrix has entries that fall quickly with the distance between their nodes. "
            "A box holds half of them, and its line nine tenths."
        )
        decay = figures.decay_figure(simulator.grid, simulator.matrix)
        sections.append(_section("Decay of the entries with distance", explanation, decay))
    return (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>lodlearn run {escape(name)}</title><style>{_STYLE}</style></head>"
        f"<body>{''.join(sections)}</body></html>"
    )


def _on_material(model: Simulator, units: str) -> tuple[list[str], np.ndarray | None]:
    """The sections, and the map if there is one. A survey has its sections through the ground instead."""
    name = property_name(model)
    sections = []
    if effective := model.metrics.get("effective"):
        quantity = "stiffness, in Voigt's notation," if model.grid.is_solid else name
        sections.append(
            f"<h2>Effective tensor</h2><p>The {quantity} of the uniform medium that stores the same energy as the "
            f"sample under linear boundary data, {units}.</p>{material_figures.tensor_table(model.grid, effective)}"
        )
    if model.grid.site is not None:
        return sections, None
    try:
        values, deviations = Conduction.of(model).property_map(None)
    except InputError as error:
        return [*sections, f"<p>There is no map. {escape(str(error))}</p>"], None
    explanation = f"Averaged over about {usual_resolution(model.grid):.3g}, which is two cells, {units}. " + (
        "Without error bars, there is no telling where the data determine it."
        if model.posterior is None
        else "It is grey outside the sample, and where the data do not determine it: where its standard deviation "
        f"exceeds {material_figures.UNDETERMINED:.0%}."
    )
    figure = material_figures.map_figure(model.grid, values, deviations, name)
    return [*sections, _section(f"Map of the {name}", explanation, figure)], values


def _on_change(model: Simulator, start: Simulator) -> str:
    explanation = (
        "The natural logarithm of each node's total conductance over that in the model which this run started from: "
        "−0.7 is half as much."
    )
    if not model.scale == start.scale == "data":
        explanation += " The data do not fix the scale of both models, so the change counts from its median."
    if model.posterior is not None:
        explanation += f" It is clear where it exceeds {CLEAR_CHANGE:g} standard deviations."
    figure = error_figures.change_figure(model.grid, *model.change_from(start), CLEAR_CHANGE)
    return _section("Where the sample has changed", explanation, figure)


def _shown_experiments(data: Measurements) -> np.ndarray:
    numbers = np.arange(len(data)) if data.frequency is None or data.is_steady else np.flatnonzero(data.frequency)
    return numbers[spread_choice(len(numbers), 3)]


def _on_fields(
    model: Simulator, data: Measurements, units: str, doubts: np.ndarray | None, mapped: np.ndarray | None
) -> list[str]:
    """`mapped` is the property map."""
    shown, tensors = _shown_experiments(data), model.conductivity()
    conductivity = _section(
        "Effective conductivity" if model.dynamics is None or not model.dynamics.is_wave else "Effective modulus",
        f"The sum of the conductances of S in each cell, {units}. It shows in which directions S conducts. One stiff "
        "edge rules a cell, so take the material's values from the map above. Grey cells are inactive or not positive.",
        figures.conductivity_figure(model.grid, tensors),
    )
    if doubts is not None:
        shares = {_DOUBT_LABEL: 100 * doubts / mean_over_directions(tensors)}
        conductivity += _section(*_ON_DOUBTS, dynamic_figures.maps_figure(model.grid, shares))
    measured = selected(data, shown)
    if model.dynamics is not None:
        moduli = tensors if mapped is None else mapped[..., None, None]
        return [conductivity, *_on_dynamics(model, measured, shown, moduli, units)]
    comparison = _section(
        "Measured and predicted fields, and residuals",
        _ON_RESIDUALS,
        figures.comparison_figure(data, shown, model.predict(measured).u),
    )
    return [conductivity, comparison]


def _on_solid(model: Simulator, data: Measurements) -> list[str]:
    shown, data = _shown_experiments(data), deformation(data)
    measured = selected(data, shown)
    # The verdict has said what there is to warn of.
    with warnings.catch_warnings(action="ignore"):
        predicted = model.predict(measured)
    predicted = moved(predicted, free_motion(measured, predicted))
    explanation = (
        "As the model predicts it, without its rigid motion and magnified by the factor in each title. The colour is "
        "the size of the strain, and the sample at rest is grey."
    )
    sections = [
        _section("The deformed sample", explanation, solid_figures.deformed_figure(data.grid, predicted.u, shown))
    ]
    for axis in range(data.grid.dim):
        own = component_of(predicted, axis)
        if data.is_steady:
            figure = figures.comparison_figure(component_of(data, axis), shown, own.u)
        else:
            figure = dynamic_figures.amplitudes_figure(component_of(measured, axis), own, shown)
        sections.append(_section(f"Measured and predicted displacements along {'xyz'[axis]}", _ON_RESIDUALS, figure))
    return sections


def _on_dynamics(
    model: Simulator,
    data: Measurements,
    numbers: np.ndarray,
    tensors: np.ndarray,
    units: str,
    seen: np.ndarray | None = None,
) -> list[str]:
    """For listed readings, the map fades with their coverage, `seen`."""
    dynamics, remark = model.dynamics, "These experiments took part in the final fit."
    assert dynamics is not None
    title, explanation = "Capacity", f"Per volume, {units}. It is smoothed as far as the data leave it open."
    if dynamics.is_wave:
        title = "Shear modulus and loss"
        explanation = f"At {dynamics.reference_frequency:.3g} Hz. One loss factor serves the whole sample."
    values = dynamics.maps(model.grid, tensors)
    if seen is None:
        maps = _section(title, explanation, dynamic_figures.maps_figure(model.grid, values))
    else:
        name = list(values)[-1]
        maps = _section(
            title, explanation, reading_figures.sections_figure(data, values[name], seen, name.replace("_", " "))
        )
    if data.time is not None:
        try:
            predicted = sketched_films(data, model.matrix, dynamics, model.offset)
        except InputError as error:
            return [maps, f"<p>{escape(str(error))}</p>"]
        remark = f"Measured (dots) and simulated from the first frame, at four places. {remark}"
        return [maps, _section("Time courses", remark, dynamic_figures.courses_figure(data, predicted, numbers))]
    # The verdict has said what there is to warn of.
    with warnings.catch_warnings(action="ignore"):
        predicted = model.predict(data)
        if dynamics.bulk_motion:
            predicted, remark = with_bulk_motion(predicted, data, model.simulate), f"{remark} Bulk motion is included."
    return [maps, _section("Amplitude and phase", remark, dynamic_figures.amplitudes_figure(data, predicted, numbers))]


def _on_error_bars(model: Simulator, data: Measurements) -> list[str]:
    bars = model.metrics["error_bars"]
    if model.metrics.get("readings"):
        rows = _reading_bands(model, thinned(_with_few_readings(data)))
        explanation = "The 90% interval of a new measurement, and some of the readings that were fitted."
        explanation += " Each is relative to the largest prediction of its series." * (data.time is not None)
        figure = error_figures.reading_bands_figure(*rows)
    else:
        profiles = bars.get("profiles") or probe_profiles(*predict_probes(model))
        where = "" if bars["frequency"] is None else f" at {bars['frequency']:.3g} Hz"
        explanation = (
            f"Experiments{where} that were never run, along a line through the middle, with the 90% interval of the "
            "true field. The lower row shows that band alone."
        )
        figure = error_figures.bands_figure(profiles, bars["frequency"] is not None)
    sections = [_section("Predictions with their bands", explanation, figure)]
    if bars["held_out_coverage"] is not None:
        explanation = (
            "Held-out values, predicted by the trial that had not seen them and grouped by their stated error. Both "
            f"errors include the noise. The 90% intervals hold {bars['held_out_coverage']:.0%} of these values."
        )
        figure = error_figures.calibration_figure(bars["stated"], bars["actual"])
        sections.append(_section("Stated against actual errors", explanation, figure))
    return sections


def _with_few_readings(data: Measurements) -> Measurements:
    """Enough experiments for the figure of bands. Each sensor that feeds a current costs a solve for every sample."""
    experiments, counts = np.unique(list_readings(data).experiments, return_counts=True)
    wanted = max(math.ceil(error_figures.DRAWN_READINGS / counts.mean()), _FEWEST_EXPERIMENTS)
    return data if wanted >= len(data) else selected(data, experiments[spread_choice(len(experiments), wanted)])


def _reading_bands(model: Simulator, data: Measurements) -> np.ndarray:
    """The rows that `reading_bands_figure` takes. Of amplitudes, it shows the moduli."""
    with warnings.catch_warnings(action="ignore"):
        predicted, parts = model.predict(data, fields=False, uncertainty=True), []
    for block, measured in measured_blocks(data):
        if isinstance(block, SensorBlock):
            own, deviations = getattr(predicted, block.key), getattr(predicted, f"{block.key}_std")
            sizes = np.abs(own) if data.time is None else np.abs(own).max(axis=1, keepdims=True)
            parts.append(np.stack(np.broadcast_arrays(measured, own, deviations, sizes))[:, ~np.isnan(measured)])
    return np.abs(np.hstack(parts)) if np.iscomplexobj(parts[0]) else np.hstack(parts)


def _on_readings(
    model: Simulator, data: Measurements, units: str, metrics: dict[str, Any], doubts: np.ndarray | None
) -> list[str]:
    (predicted, seen), tensors = readings_and_coverage(data, model), model.conductivity()
    held_out, unseen = np.array(metrics["held_out"], int), np.array(metrics["held_out_predictions"])
    conductivity, shown = mean_over_directions(tensors), _shown_experiments(data)
    shares = [] if doubts is None else [100 * doubts / conductivity]
    return [
        _section(
            "Sensors and grid",
            "The cells near the sensors. The grid of a survey goes on far beyond the picture, with growing cells.",
            reading_figures.layout_figure(data),
        ),
        _section(
            "Predicted against measured readings",
            "Held-out readings are predicted by the trial that had not seen them, and the others by the final model.",
            reading_figures.fit_figure(list_readings(data).values, predicted, held_out, unseen),
        ),
        _section(
            "Effective conductivity",
            f"The mean over the directions, {units}. It fades where the readings see nothing. "
            "Next to a sensor it also makes up for the size of the cells.",
            reading_figures.sections_figure(data, conductivity, seen, "conductivity"),
        ),
        *(_section(*_ON_DOUBTS, reading_figures.sections_figure(data, each, seen, _DOUBT_LABEL)) for each in shares),
        *(
            []
            if model.dynamics is None
            else _on_dynamics(model, thinned(selected(data, shown)), shown, tensors, units, seen)
        ),
    ]


def _list(lines: list[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>'


def _section(title: str, explanation: str, figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<h2>{title}</h2><p>{explanation}</p><img alt="{title}" src="{source}">'


def _effort_line(effort: dict[str, Any] | None) -> str:
    if effort is None:
        return ""
    return (
        f"<p>Effort: {escape(effort['name'])}, with ℓ up to {effort['max_ell']} and a stopping rule of "
        f"{effort['slack']:g} times recipe.tolerance. recipe.effort chooses between quick and thorough.</p>"
    )


def _stage_table(stages: list[dict[str, Any]]) -> str:
    rows = ["<tr><th>stage<th>question<th>ℓ<th>prior width<th>steps<th>held-out error<th>end"]
    for stage in stages:
        error = "all data" if stage["all_data"] else f"{stage['held_out_error']:.2%}"
        kind = "log" if stage["logarithmic"] else "signed"
        cells = (
            kind,
            stage.get("question", ""),
            stage["ell"],
            f"{stage['width']:.2g}",
            stage["steps"],
            error,
            stage["status"],
        )
        rows.append("<tr>" + "".join(f"<td>{escape(str(cell))}" for cell in cells))
    return f"<table>{''.join(rows)}</table>"
