"""What a fit has achieved, in words."""

from lodlearn.diagnosis.finding import in_words
from lodlearn.mesh.elasticity import VOIGT
from lodlearn.model.expected_error import NO_POSTERIOR, percent
from lodlearn.model.probes import KINDS
from lodlearn.training.recipe import AUTO, Recipe
from lodlearn.training.results.change_metrics import ChangeMetrics
from lodlearn.training.results.material_metrics import PortMetrics, RobinMetrics, SolidMetrics
from lodlearn.training.results.metrics import DynamicMetrics, ErrorBarMetrics, Metrics
from lodlearn.training.results.term_metrics import TermMetrics

_TRUSTED, _COHERENT = 0.05, 0.25
# Held-out values are predicted from fewer data than the error bars stand for, so they cover a little less.
_LOW_COVERAGE = 0.65
# A parameter this many deviations from its first value is held back by its prior.
_STRAINED = 3.0
# With this share of its prior's deviation left, a parameter owes at least as much to the prior as to the data.
_UNDETERMINED = 0.5**0.5
_MISSING = {
    "smooth": "more experiments with varied boundary data, or less noise",
    "rough": "experiments whose boundary data change from node to node, such as one driven spot at a time",
    "source": "experiments with known sources, at several places and strong enough to stand out from the noise",
}
_NO_SOURCE = "The data do not fix the scale of S, as f = 0: a source needs a reference conductivity."
_NO_FORCE = (
    "The data do not fix the scale of S, as no force was given. To predict forces, give those at the grips as "
    "data.port_loads, or Young's modulus as the reference conductivity."
)
_NO_GAIN = "The model is no better than a constant: the sample is uniform, or the data are too poor."


def verdict(metrics: Metrics, recipe: Recipe) -> list[str]:
    has_reference, max_ell = recipe.reference_conductivity is not None, recipe.max_ell if recipe.ell == AUTO else 0
    steps, noise, count = metrics.steps, metrics.noise, metrics.held_out_experiments
    progress = {
        "converged": f"Converged after {steps} steps",
        "step limit": f"Not converged: stopped at the limit recipe.max_steps, after {steps} steps in all",
        "stalled": f"Not converged: after {steps} steps the line search finds no further descent",
        "unfinished": f"Not converged: the run was stopped after {steps} steps",
    }[metrics.status]
    origin = "Given" if noise.given else "Assumed" if metrics.readings and not metrics.readings.prior else "Estimated"
    anchor = "the reference conductivity" if has_reference else "the start, as if most of the sample were unchanged"
    kind = "readings" if metrics.readings else "field"
    lines = [*map(str, metrics.findings), f"{progress}. ℓ = {metrics.ell}, J_H = {metrics.functional[-1]:.2e}."]
    lines += _on_loadings(metrics) + _on_expected_errors(metrics)
    no_gain = [] if _undermining(metrics) else [_NO_GAIN]
    if metrics.held_out_error is None or metrics.constant_error is None:
        lines.append(
            "Held-out error: not measured, and a small J_H does not mean good predictions. "
            "Train with recipe.holdout=0.1 and enough data to spare some, or run `lodlearn evaluate` on further data."
        )
    elif (readings := metrics.readings) and readings.median is not None and readings.constant_median is not None:
        lines.append(
            f"Held-out error on {len(readings.held_out)} unseen readings, noise included: "
            f"median {readings.median:.2%}, 90th percentile {readings.p90:.2%}; "
            f"the best constant coefficient has a median of {readings.constant_median:.2%}."
        )
        lines += no_gain * (readings.median > 0.95 * readings.constant_median)
    else:
        places = f"{count} unseen experiment{'s' * (count > 1)}"
        places = places if count else "unseen values (too few experiments to hold one out)"
        if metrics.held_out_extrapolates:
            lines.append(
                f"Held-out error: {metrics.held_out_value_error:.2%} on single unseen values, noise included. Whole "
                "experiments are no fair test here, as some are the only ones to drive their boundary nodes."
            )
        else:
            lines.append(
                f"Held-out error: {metrics.held_out_error:.2%} on {places}, noise included; "
                f"the best constant coefficient has {metrics.constant_error:.2%}."
            )
        lines += no_gain * (metrics.held_out_error > 0.95 * metrics.constant_error)
    if metrics.validation_error is not None:
        lines.append(f"Error on the validation data, noise included: {metrics.validation_error:.2%}.")
    lines.append(
        f"{origin} noise: {noise.level:.2%} of the {kind}; {metrics.outliers} values were set aside as outliers."
    )
    lines.append(
        {
            "data": "The data fix the scale of S." + " The reference conductivity was not used." * has_reference,
            "weak": "The data fix the scale of S only weakly: predictions with a source are uncertain.",
            "reference": f"The data do not fix the scale of S; it comes from {anchor}.",
            "unknown": _NO_FORCE if metrics.uniform_solid else _NO_SOURCE,
        }[metrics.scale]
    )
    lines += (
        _on_ports(metrics.ports)
        + _on_solid(metrics.uniform_solid)
        + _on_effective(metrics)
        + _on_robin(metrics.robin, metrics.scale)
    )
    lines += [str(metrics.soft_mode)] * (metrics.soft_mode is not None)
    lines += [_on_term(term, metrics.scale) for term in metrics.terms if term.parameters]
    if metrics.change and metrics.change.share is not None:
        lines.append(_on_change(metrics.change))
    if metrics.dynamics:
        lines += _on_dynamics(metrics.dynamics)
    if metrics.readings:
        lines.append(
            "The model predicts readings at these sensors. Far from them, its conductivity is the prior's guess."
        )
    elif not metrics.shows_nodes:
        lines.append("The data do not show the nodal values, so detail at the size of a cell is not resolved.")
    if metrics.effort.is_quick:
        lines.append(_on_quick_effort(metrics, max_ell))
    if metrics.positive_definite is False:
        lines.append("S is not positive definite, so predictions for new experiments are unreliable.")
    return lines


def _undermining(metrics: Metrics) -> list[str]:
    return list(dict.fromkeys(finding.cause for finding in metrics.findings if finding.undermines))


def _on_loadings(metrics: Metrics) -> list[str]:
    if metrics.uniform_solid is None or (metrics.loadings == metrics.experiments and metrics.loadings > 1):
        return []
    lines, count = [], metrics.loadings
    if count < metrics.experiments:
        lines.append(
            f"The {metrics.experiments} frames are multiples of {count} proportional loading{'s' * (count > 1)}, so "
            f"they count as {count} experiment{'s' * (count > 1)} and are not held out against each other."
        )
    if count == 1:
        lines.append(
            "One load cannot show a modulus that is constant along its lines of force, nor the stiffness across them "
            "or in shear. Streaks along the load in the map need not be real, and the held-out error says nothing of "
            "other loads. Measure a second loading in another direction."
        )
    return lines


def _on_solid(solid: SolidMetrics | None) -> list[str]:
    if solid is None:
        return []
    young = (
        "no known Young's modulus, as no force was given"
        if solid.young is None
        else f"Young's modulus {solid.young:.4g}"
    )
    poisson = (
        "a Poisson's ratio that the data leave open"
        if solid.poisson is None
        else f"Poisson's ratio {solid.poisson:.3f}"
    )
    return [f"The best uniform solid{f' in plane {solid.plane}' * bool(solid.plane)} has {poisson}, and {young}."]


def _on_ports(ports: PortMetrics | None) -> list[str]:
    if ports is None:
        return []
    outliers = f"; {ports.outliers} of them count as outliers" * bool(ports.outliers)
    return [
        f"The loads at the ports are fitted to {ports.misfit:.2%}, and taken to be good to {ports.noise:.2%}{outliers}."
    ]


def _on_effective(metrics: Metrics) -> list[str]:
    if (effective := metrics.effective) is None:
        return []
    name = "modulus" if metrics.dynamics and metrics.dynamics.capacity is None else "conductivity"
    names, parts = list("xyz"[: len(effective.tensor)]), []
    if metrics.uniform_solid is not None:
        name, pairs_of_axes = "stiffness", VOIGT[2 if metrics.uniform_solid.plane else 3]
        names = ["xyz"[first] + "xyz"[second] for first, second in pairs_of_axes]
    for axis, letter in enumerate(names):
        deviation = None if effective.std is None else effective.std[axis][axis]
        parts.append(f"{_with_deviation(effective.tensor[axis][axis], deviation)} along {letter}")
    line = f"The effective {name} of the whole sample is {in_words(parts)}."
    if len(names) > 1 and metrics.uniform_solid is None:
        pairs = zip(effective.principal_values, effective.principal_axes, strict=True)
        principal = [
            f"{value:.4g} along ({', '.join(f'{round(own, 2) + 0:.2f}' for own in axis)})" for value, axis in pairs
        ]
        line += f" Its principal values are {in_words(principal)}."
    return [line]


def _on_robin(robin: RobinMetrics | None, scale: str) -> list[str]:
    if robin is None:
        return []
    return [
        f"The boundary that is not Dirichlet loses h (u − {robin.ambient:g}), with "
        f"h = {_with_deviation(robin.coefficient, robin.std)}."
        + " Its size is known only relative to S."
        * (scale in ("unknown", "weak"))
    ]


def _with_deviation(value: float, deviation: float | None) -> str:
    return f"{value:.4g}" + ("" if deviation is None else f" ± {deviation:.2g}")


def _on_term(term: TermMetrics, scale: str) -> str:
    numbers = [
        f"{name} = {_with_deviation(value, None if term.std is None else term.std[name])}"
        for name, value in term.parameters.items()
        if isinstance(value, float)
    ]
    found = in_words(numbers + ["the arrays in metrics.json"] * (len(numbers) < len(term.parameters)))
    line = f"The term {term.name} has {found}." + " Its size is known only relative to S." * (scale != "data")
    if term.strain > _STRAINED:
        line += " A parameter ended far from its first value, and its prior holds it back. Raise the term's width."
    elif term.doubt is not None and term.doubt > _UNDETERMINED:
        line += " The data say little about it near its first values. Start from a better guess, or raise its width."
    return line


def _on_change(change: ChangeMetrics) -> str:
    if change.share is None or change.factor is None or change.place is None:
        return "No place has clearly changed since the model that this fit started from."
    place = ", ".join(f"{coordinate:.4g}" for coordinate in change.place)
    return (
        f"Since the model that this fit started from, {change.share:.1%} of the nodes have clearly changed. "
        f"The largest change is at ({place}), where the conductance is {change.factor:.2g} times what it was."
    )


def _on_quick_effort(metrics: Metrics, wanted_ell: int) -> str:
    effort, dynamics, are_fields = metrics.effort, metrics.dynamics, metrics.readings is None
    savings = ["ended its stages early"]
    savings += [f"tried no ℓ above {effort.max_ell}"] * (are_fields and effort.max_ell < wanted_ell)
    if dynamics is not None and dynamics.capacity is None:
        savings.append("scanned for the wavelength coarsely")
    elif dynamics is not None and are_fields:
        savings.append("kept the usual smoothness of the capacity")
    savings += ["solved for its error bars only roughly"] * (metrics.error_bars is not None)
    return (
        f"This was a quick fit: it {in_words(savings)}. "
        "recipe.effort=thorough takes up to about four times as long, and can lower the errors by a third."
    )


def _on_expected_errors(metrics: Metrics) -> list[str]:
    expected, bars = metrics.expected_error, metrics.error_bars
    if causes := _undermining(metrics):
        # Error bars, and all advice that rests on them, assume that the data and the setup are right.
        advice = f"Do not trust the model or its error bars yet. First mend what is named above: {in_words(causes)}."
        return [advice, *[NO_POSTERIOR] * (bars is None)]
    if expected is None or bars is None:
        return [NO_POSTERIOR]
    lines = (
        _on_new_readings(expected["readings"]) if "readings" in expected else _on_new_fields(metrics, expected, bars)
    )
    if bars.coherence > _COHERENT and metrics.readings:
        lines.append(
            f"The residuals of consecutive frames have the correlation {bars.coherence:.2f}, so the estimated noise is "
            "largely what the model misses. The frames of a series count as fewer readings for that."
        )
    elif bars.coherence > _COHERENT:
        lack = "a reaction term" if metrics.uniform_solid is None else "yielding or bending"
        lines.append(
            f"Neighbouring residuals have the correlation {bars.coherence:.2f}: the noise is blurred or tiny, or the "
            f"setup lacks something, such as {lack}. The error bars are widened, but may still be too narrow."
        )
    if bars.held_out_coverage is not None and bars.held_out_coverage < _LOW_COVERAGE:
        lines.append(
            "The error bars seem too narrow: "
            f"their 90% intervals hold {bars.held_out_coverage:.0%} of the held-out values."
        )
    return lines


def _on_new_fields(metrics: Metrics, expected: dict[str, float], bars: ErrorBarMetrics) -> list[str]:
    figures = in_words([f"{percent(error)} for {KINDS[kind]}" for kind, error in expected.items()])
    where = "" if bars.frequency is None else f" at {bars.frequency:.3g} Hz"
    given = ", given a reference conductivity" * (metrics.scale in ("unknown", "reference"))
    poor = [kind for kind, error in expected.items() if error > _TRUSTED]
    good, bad = [KINDS[kind] for kind in expected if kind not in poor], [KINDS[kind] for kind in poor]
    trust = f"can be trusted for {in_words(good)}" if good else "is only a rough guide"
    trust += f". For {in_words(bad)}, expect errors above {_TRUSTED:.0%}" if poor else ""
    lines = [f"Expected error of a prediction{where}, apart from the noise: {figures}{given}.", f"The model {trust}."]
    if bars.unrepresented > 0.5:
        remedy = "Smaller cells or a larger ℓ" if metrics.shows_nodes else "Values at the nodes, or smaller cells,"
        lines.append(f"Most of its error is detail that this model cannot represent. {remedy} would help most.")
    # Whatever helps smooth boundary data helps all.
    missing = ["smooth"] if "smooth" in poor else poor
    missing = missing + ["source"] * (metrics.scale != "data" and "source" not in missing)
    wanted = "; and ".join(_MISSING[kind] for kind in missing)
    return [*lines, f"Missing: {wanted}." if missing else "No kind of experiment is missing."]


def _on_new_readings(error: float) -> list[str]:
    trust = "can be trusted" if error <= _TRUSTED else "is only a rough guide"
    missing = "sensors at other places" if error <= _TRUSTED else "more readings among these sensors, with other pairs"
    return [
        f"Expected error of a reading at new pairs of sensors, apart from the noise: {percent(error)} in the median.",
        f"The model {trust} for readings like the measured ones. Missing: {missing}.",
    ]


def _on_dynamics(dynamics: DynamicMetrics) -> list[str]:
    lines = []
    if dynamics.harmonics:
        lines.append(
            f"Each film was fitted as {dynamics.harmonics} harmonics, in which the noise of single frames averages "
            "out. The held-out error is that of the harmonics."
        )
    if dynamics.capacity is not None:
        lines.append(f"The mean capacity per volume is {dynamics.capacity:.3g}, on the scale of S.")
        lines += [
            "The data fix it only weakly, as the field hardly lags. Measure at a higher frequency or a faster change."
        ] * bool(dynamics.capacity_is_weak)
    else:
        law = "is the same at all frequencies"
        if dynamics.power:
            law = f"follows the frequency to the power {dynamics.power:.2f}"
            law += f", and S holds at {dynamics.reference_frequency:.3g} Hz"
            law += ". So small a power may only make up for the size of the cells" * (abs(dynamics.power) < 0.1)
        unit = "" if dynamics.has_density else " No density was given, so it is the squared wave speed."
        lines.append(f"The loss factor is {dynamics.loss:.3g}. The modulus {law}.{unit}")
        lines += [
            "The fit allows for bulk motion, an unknown smooth load in each experiment. `simulate` adds no such load, "
            "and `evaluate` fits it."
        ] * dynamics.bulk_motion
    if dynamics.sign < 0:
        lines.append(
            "The data have the other sign of iωt: they are amplitudes of e^(−iωt), and so are all predictions."
        )
    return lines + dynamics.warnings
