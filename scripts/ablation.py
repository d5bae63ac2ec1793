"""What each part of the default recipe buys: python -m scripts.ablation [--quick]."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import lodlearn
from scripts.common import Unseen, markdown, write_csv

# Kind of medium, contrast, experiments, and the share of values that are outliers.
CASES = {
    "channels": ("channels", 50, 36, 0.0),
    "high contrast": ("lognormal", 1e5, None, 0.0),
    "outliers": ("inclusions", 50, None, 0.01),
}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "`edge_form=false`": {"edge_form": False},
    "`start=unit`": {"start": "unit"},
    "`log_stage=false`": {"log_stage": False},
    "`signed_stage=false`": {"signed_stage": False},
    "`prior=false`": {"prior": False},
    "`weighted=false`": {"weighted": False},
    "`robust=false`": {"robust": False},
    "`adaptive_damping=false`": {"adaptive_damping": False},
    "`holdout=0`": {"holdout": 0},
    "`method=half_batch`": {"method": "half_batch"},
    "`recipe=paper`": {"recipe": "paper"},
    "`recipe=paper start=constant`": {"recipe": "paper", "start": "constant"},
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny grid and few steps")
    parser.add_argument("--output", type=Path, default=Path("runs/ablation.csv"))
    options = parser.parse_args(arguments)
    cells, limits = (4, {"max_steps": 1, "ell": 0}) if options.quick else (20, {})
    grid, records = lodlearn.Grid((cells, cells)), []
    table: dict[str, dict[str, str]] = {name: {"variant": name} for name in VARIANTS}
    for case, (kind, contrast, experiments, outliers) in CASES.items():
        medium, random = (
            lodlearn.random_medium(kind, (8 * cells, 8 * cells), contrast, seed=11),
            np.random.default_rng(0),
        )
        f = float(np.exp(np.log(medium).mean())) / 2
        data, unseen = lodlearn.generate(grid, medium, experiments=experiments, f=f), Unseen(grid, medium, f=f)
        spoilt = (random.uniform(size=data.u.shape) < outliers) & grid.free
        data.u[spoilt] = random.uniform(-1, 1, spoilt.sum())
        for name, settings in VARIANTS.items():
            with warnings.catch_warnings(action="ignore"):
                model = lodlearn.fit(data, **settings | limits, posterior_samples=0)
                errors = unseen.errors(model)
            records.append({"case": case, "variant": name.strip("`"), **errors, "steps": model.metrics["steps"]})
            figures = " / ".join(
                f"{errors[key]:.{2 if errors[key] < 10 else 0}f}" for key in ("linear", "rough", "source")
            )
            table[name][case] = f"{figures} ({model.metrics['steps']}{'' if model.metrics['converged'] else '†'})"
    write_csv(options.output, records)
    print(markdown(list(table.values())))


if __name__ == "__main__":
    main()
