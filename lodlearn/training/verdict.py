"""What a fit has achieved: its simulator, its metrics, and the verdict in words."""

from typing import Any

from lodlearn.inference.noise import Noise
from lodlearn.linalg.banded import FactorizationError
from lodlearn.model.simulator import Simulator
from lodlearn.training.fitting import Fitting

# Norm of the response to the source, in standard deviations of the noise. The other unknowns absorb
# most of that signal, so below this value the scale of S can be off by tens of percent.
_CLEAR_SOURCE_SIGNAL = 100.0


def simulator_of(fitting: Fitting) -> Simulator:
    """The current model in the user's units. In a distributed run, every process has to call this."""
    units, reference, grid = fitting.experiments.units, fitting.recipe.reference_conductivity, fitting.data.grid
    matrix, metrics = fitting.stiffness.to_scipy() * units.stiffness, _metrics(fitting)
    if reference is not None and metrics["scale"] != "data":
        matrix *= reference / Simulator(grid, matrix)._overall_conductivity
        metrics["scale"] = "reference"
    metrics["verdict"] = _verdict(metrics, reference is not None)
    return Simulator(grid, matrix, ell=metrics["ell"], offset=units.offset, scale=metrics["scale"], metrics=metrics)


def _metrics(fitting: Fitting) -> dict[str, Any]:
    experiments, progress, assessment = fitting.experiments, fitting.progress, fitting.assessment
    units, solution, noise = experiments.units, fitting.misfit.solution(), assessment.noise
    trial = {} if fitting.chosen is None else progress.stages[fitting.chosen.index]
    status = progress.stages[-1]["status"] if fitting.finished else "unfinished"
    response = fitting.misfit.source_response()
    signal = experiments.sum(response**2 * experiments.measured / assessment.spread.variance(solution.predictions))
    scale = "unknown" if not signal else "data" if signal >= _CLEAR_SOURCE_SIGNAL**2 else "weak"
    return {
        "ell": fitting.stage.ell,
        "functional": [record["functional"] for record in progress.history],
        "converged": status == "converged",
        "status": status,
        "steps": len(progress.history) - 1,
        "held_out_error": trial.get("held_out_error"),
        "constant_error": trial.get("constant_error"),
        "held_out_value_error": trial.get("value_error"),
        "held_out_extrapolates": experiments.extrapolates,
        "held_out_experiments": experiments.num_held_out,
        "constant_conductivity": fitting.constant.conductivity if signal else None,
        "noise": {
            "level": _noise_level(fitting, noise),
            "relative": noise.relative,
            "absolute": noise.absolute * units.field,
            "zero": units.offset + noise.zero * units.field,
            "given": fitting.recipe.noise_is_given,
        },
        "outliers": round(experiments.sum((assessment.trust < 0.1) & experiments.measured)),
        "scale": scale,
        "shows_nodes": experiments.shows_nodes,
        "positive_definite": fitting.recipe.definite or _is_definite(fitting),
        "stages": [{key: record.get(key) for key in _STAGE_KEYS} for record in progress.stages],
        "history": list(progress.history),
    }


_STAGE_KEYS = ("logarithmic", "ell", "width", "all_data", "steps", "status", "held_out_error", "score")


def _noise_level(fitting: Fitting, noise: Noise) -> float:
    trusted = fitting.experiments.measured * fitting.assessment.trust
    return fitting.experiments.relative_error(noise.variance(fitting.predictions()), trusted)


def _is_definite(fitting: Fitting) -> bool:
    try:
        fitting.stiffness.factorize(fitting.misfit.solution().entries, definite=True)
    except FactorizationError:
        return False
    return True


def _verdict(metrics: dict[str, Any], has_reference: bool) -> list[str]:
    steps, noise, count = metrics["steps"], metrics["noise"], metrics["held_out_experiments"]
    progress = {
        "converged": f"Converged after {steps} steps",
        "step limit": f"Not converged: stopped at the limit recipe.max_steps, after {steps} steps in all",
        "stalled": f"Not converged: after {steps} steps the line search finds no further descent",
        "unfinished": f"Not converged: the run was stopped after {steps} steps",
    }[metrics["status"]]
    lines = [f"{progress}. ℓ = {metrics['ell']}, J_H = {metrics['functional'][-1]:.2e}."]
    if metrics["held_out_error"] is None:
        lines.append(
            "Held-out error: not measured, and a small J_H does not mean good predictions. "
            "Train with recipe.holdout=0.1, or run `lodlearn evaluate` on further data."
        )
    else:
        places = f"{count} unseen experiments" if count else "unseen values (too few experiments to hold one out)"
        lines.append(
            f"Held-out error: {metrics['held_out_error']:.2%} on {places}, noise included; "
            f"the best constant coefficient has {metrics['constant_error']:.2%}."
        )
        if metrics["held_out_extrapolates"]:
            lines.append(
                "That figure is pessimistic: those experiments drive boundary nodes that no other does, and the "
                f"final fit includes them. Single held-out values have {metrics['held_out_value_error']:.2%}."
            )
        if metrics["held_out_error"] > 0.95 * metrics["constant_error"]:
            lines.append("The model is no better than a constant: the sample is uniform, or the data are too poor.")
    lines.append(
        f"{'Given' if noise['given'] else 'Estimated'} noise: {noise['level']:.2%} of the field; "
        f"{metrics['outliers']} values were set aside as outliers."
    )
    lines.append(
        {
            "data": "The data fix the scale of S." + " The reference conductivity was not used." * has_reference,
            "weak": "The data fix the scale of S only weakly: predictions with a source are uncertain.",
            "reference": "The data do not fix the scale of S; it comes from the reference conductivity.",
            "unknown": "The data do not fix the scale of S, as f = 0: a source needs a reference conductivity.",
        }[metrics["scale"]]
    )
    if not metrics["shows_nodes"]:
        lines.append("The data do not show the nodal values, so detail at the size of a cell is not resolved.")
    if not metrics["positive_definite"]:
        lines.append("S is not positive definite, so predictions for new experiments are unreliable.")
    return lines
