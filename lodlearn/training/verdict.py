"""What a fit has achieved, in words."""

from lodlearn.training.metrics import DynamicMetrics, Metrics

_NO_GAIN = "The model is no better than a constant: the sample is uniform, or the data are too poor."


def verdict(metrics: Metrics, has_reference: bool) -> list[str]:
    steps, noise, count = metrics.steps, metrics.noise, metrics.held_out_experiments
    progress = {
        "converged": f"Converged after {steps} steps",
        "step limit": f"Not converged: stopped at the limit recipe.max_steps, after {steps} steps in all",
        "stalled": f"Not converged: after {steps} steps the line search finds no further descent",
        "unfinished": f"Not converged: the run was stopped after {steps} steps",
    }[metrics.status]
    origin = "Given" if noise.given else "Assumed" if metrics.readings and not metrics.readings.prior else "Estimated"
    kind = "readings" if metrics.readings else "field"
    lines = [f"{progress}. ℓ = {metrics.ell}, J_H = {metrics.functional[-1]:.2e}."]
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
        lines += [_NO_GAIN] * (readings.median > 0.95 * readings.constant_median)
    else:
        places = f"{count} unseen experiment{'s' * (count > 1)}"
        places = places if count else "unseen values (too few experiments to hold one out)"
        lines.append(
            f"Held-out error: {metrics.held_out_error:.2%} on {places}, noise included; "
            f"the best constant coefficient has {metrics.constant_error:.2%}."
        )
        if metrics.held_out_extrapolates:
            lines.append(
                "That figure is pessimistic: those experiments drive boundary nodes that no other does, and the "
                f"final fit includes them. Single held-out values have {metrics.held_out_value_error:.2%}."
            )
        lines += [_NO_GAIN] * (metrics.held_out_error > 0.95 * metrics.constant_error)
    lines.append(
        f"{origin} noise: {noise.level:.2%} of the {kind}; {metrics.outliers} values were set aside as outliers."
    )
    lines.append(
        {
            "data": "The data fix the scale of S." + " The reference conductivity was not used." * has_reference,
            "weak": "The data fix the scale of S only weakly: predictions with a source are uncertain.",
            "reference": "The data do not fix the scale of S; it comes from the reference conductivity.",
            "unknown": "The data do not fix the scale of S, as f = 0: a source needs a reference conductivity.",
        }[metrics.scale]
    )
    if metrics.dynamics:
        lines += _on_dynamics(metrics.dynamics)
    if metrics.readings:
        lines.append(
            "The model predicts readings at these sensors. Far from them, its conductivity is the prior's guess."
        )
    elif not metrics.shows_nodes:
        lines.append("The data do not show the nodal values, so detail at the size of a cell is not resolved.")
    if metrics.positive_definite is False:
        lines.append("S is not positive definite, so predictions for new experiments are unreliable.")
    return lines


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
