"""Every command except `train`. Each imports torch and matplotlib only if it needs them."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import lodlearn
from lodlearn.cli.inputs import FIELD_ONLY_KEYS, Settings, measurements_from, medium_from, survey_from, synthetic_from
from lodlearn.data.measurements import measurements_on
from lodlearn.data.readings import is_listed
from lodlearn.data.summary import headline, summarize
from lodlearn.errors import InputError, require_choice
from lodlearn.io.atomic import atomic_path
from lodlearn.io.fields import field_on
from lodlearn.io.files import SURVEY, ending
from lodlearn.io.writing import FIELD_ENDINGS, MATRIX_ENDINGS, write_conductivity, write_matrices, write_measurements

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def simulate(settings: Settings) -> None:
    output = _output(settings, [*FIELD_ENDINGS, ".png"])
    model, path = lodlearn.load(settings["checkpoint"]), settings["input"]
    grid, given = model.grid, {"boundary": settings["boundary"], "f": settings["source"], "flux": settings["flux"]}
    if path is not None:
        data = measurements_from(path, settings, grid, **given)
    elif any(value is not None for value in given.values()):
        u, f, flux = (field_on(grid, key, 0.0 if value is None else value) for key, value in given.items())
        try:
            u = np.broadcast_to(u, np.broadcast_shapes(u.shape, f.shape, flux.shape, (1, *grid.shape)))
        except ValueError:
            raise InputError(f"boundary {u.shape} and source {f.shape} do not fit the grid of {grid.shape}.") from None
        if not np.isfinite(u[:, grid.prescribed]).all():
            raise InputError("The boundary data have NaN or infinity on a Dirichlet node. Give a value on each.")
        arrays = {"u": np.where(grid.dirichlet, u, np.nan), "f": f, "flux": None if given["flux"] is None else flux}
        data = measurements_on(grid, None, arrays)
    else:
        raise InputError('Say what to simulate: input=FILE, or formulas such as boundary="x" source="10*(x>=0.5)".')
    result = model.predict(data, settings["reference_conductivity"], fields=ending(output) not in SURVEY)
    if ending(output) == ".png":
        from lodlearn.report.figures import fields_figure

        _save_figure(output, fields_figure(grid, result.u))
    else:
        write_measurements(output, result, keep_readings=False)
    print(f"Wrote {output}: {headline(result)}")


def evaluate(settings: Settings) -> None:
    output = None if settings["output"] is None else _output(settings, [".json"])
    model = lodlearn.load(settings["checkpoint"])
    data = measurements_from(settings["input"], settings, model.grid)
    scores = model.evaluate(data, settings["reference_conductivity"])
    errors = {index: error for index, error in enumerate(scores["errors"]) if error is not None}
    if not errors:
        raise InputError("All measured values equal the model's offset, so there is no relative error to give.")
    worst = max(errors, key=errors.__getitem__)
    print(f"Relative error on {len(errors)} experiments, their noise included: {scores['error']:.3%}")
    print(
        f"Per experiment: median {np.median(list(errors.values())):.3%}, worst {errors[worst]:.3%} (experiment {worst})"
    )
    if "median" in scores:
        print(f"Per reading: median {scores['median']:.3%}, 90th percentile {scores['p90']:.3%}")
    if output is not None:
        with atomic_path(output) as temporary:
            temporary.write_text(json.dumps(scores, indent=1))


def export(settings: Settings) -> None:
    output, model = _output(settings, [*MATRIX_ENDINGS, ".vtk"]), lodlearn.load(settings["checkpoint"])
    if ending(output) == ".vtk":
        write_conductivity(output, model.grid, model.conductivity())
        print(f"Wrote {output}: the effective conductivity.")
    else:
        print("Wrote", ", ".join(map(str, write_matrices(output, model.grid, model.matrix))))
    if model.grid.site is not None and (mirrors := model.grid.site.mirrors):
        print(f"The grid is one of {2**mirrors} mirror images, and takes that share of each current.")
    if model.scale == "unknown":
        print("The data did not fix the scale of S, so it is known only up to a factor.")
    if model.offset:
        print(f"The model solves S (u − offset) = M f on the free nodes, with offset = {model.offset!r}.")


def inspect(settings: Settings) -> None:
    from lodlearn.report.figures import data_figure
    from lodlearn.report.reading_figures import layout_figure

    name = "".join(letter for letter in Path(settings["input"]).stem if letter not in "*?[]") or "data"
    output = _output(settings | {"output": settings["output"] or f"{name}-inspect.png"}, [".png", ".pdf", ".svg"])
    data = measurements_from(settings["input"], settings)
    print(*summarize(data), sep="\n")
    _save_figure(output, layout_figure(data) if is_listed(data) else data_figure(data))
    print(f"Drew {output}")


def generate(settings: Settings, changed_keys: set[str]) -> None:
    output = _output(settings, FIELD_ENDINGS)
    is_survey = ending(output) in SURVEY
    for key in sorted(changed_keys):
        if key.partition(".")[0] in (FIELD_ONLY_KEYS if is_survey else {"survey"}):
            raise InputError(
                f"{key} has no effect here: an output in {', '.join(SURVEY)} is a survey, and no other is."
            )
    data = survey_from(settings) if is_survey else synthetic_from(settings)
    write_measurements(output, data)
    print(f"Wrote {output}: {headline(data)}")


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


def _output(settings: Settings, endings: Collection[str]) -> Path:
    """The output path, checked before any work is done."""
    output = Path(str(settings["output"])).expanduser()
    require_choice(f"The ending of the output {output}", ending(output), endings)
    inputs = [settings.get(key) for key in ("input", "checkpoint", "boundary", "source", "flux")]
    for path in [*inputs, settings.get("medium", {}).get("path"), *settings.get("data", {}).values()]:
        if isinstance(path, str) and Path(path).expanduser().resolve() == output.resolve():
            raise InputError(f"The output {output} would replace an input. Choose another name.")
    return output


def _save_figure(path: Path, figure: "Figure") -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110)
