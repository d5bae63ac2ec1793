"""How often the checks for faults raise a false alarm, what they cost, and what a loose electrode costs.

Run as: python -m scripts.findings [--seed N] [--count N]
"""

import argparse
import cProfile
import pstats
import warnings
from dataclasses import replace

import numpy as np

import lodlearn
from lodlearn.data.placement import survey_measurements
from lodlearn.data.survey import Survey
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid
from lodlearn.multiscale.surveys import measure_survey, survey_plan

MEDIA = ("uniform", "lognormal", "channels", "inclusions")
# Every call into the checks goes through one of these, and none of them calls another.
CHECKS = ("examined", "beside_uniform", "examine_uniform_fit", "culprits_of", "final_findings", "used_sensors")
DYNAMICS = {
    "amplitudes": {"frequency": [2, 8, 30], "f": 30.0},
    "films": {"time": np.linspace(0, 0.2, 31), "f": 30.0},
    "waves": {"frequency": [1.2, 1.6, 2.0], "density": 1.0, "loss": 0.2, "experiments": 2, "f": 0.0},
}
KINDS = ("nodes", "hats", "cells", "sensors", "volume", "line", "survey", *DYNAMICS)


def on_ground(survey: Survey) -> lodlearn.Measurements:
    return survey_measurements(survey, halfspace_grid(find_site(survey.sensors)))


def clean_problem(seed: int) -> tuple[str, lodlearn.Measurements]:
    """Of each kind in turn, with a medium, a noise and a number of experiments drawn at random."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    medium, contrast = str(random.choice(MEDIA)), 4 if kind == "waves" else int(random.choice([5, 50, 300]))
    noise = float(random.choice([0, 0.01, 0.05, 0.1]))
    name = f"{kind}, {medium} {contrast}, noise {noise:g}"
    if kind == "survey":
        ground = lodlearn.random_medium(medium, (128, 32), contrast, seed)
        return name, on_ground(measure_survey(survey_plan("line", 24, None, 1.0, seed), ground, noise, seed))
    grid = lodlearn.Grid({"volume": (6, 6, 6), "line": (32,)}.get(kind, (16, 16)))
    options = {
        "experiments": None if kind == "hats" else 6 if kind in DYNAMICS else int(random.choice([4, 12, 32])),
        "f": float(random.choice([0, 1, 100])),
        "noise_kind": str(random.choice(["multiplicative", "additive"])),
        "observe": kind if kind in ("cells", "sensors") else "nodes",
    } | DYNAMICS.get(kind, {})
    coefficient = lodlearn.random_medium(medium, [(3 if grid.dim == 3 else 4) * n for n in grid.cells], contrast, seed)
    return name, lodlearn.generate(grid, coefficient, noise=noise, seed=seed, **options)


def false_alarms(seeds: range) -> None:
    alarms, shares = 0, []
    for seed in seeds:
        name, data = clean_problem(seed)
        with cProfile.Profile() as profile:
            model = lodlearn.fit(data, equation="diffusion" if data.density is None else "wave")
        calls = pstats.Stats(profile).get_stats_profile().func_profiles
        shares.append(sum(calls[check].cumtime for check in CHECKS if check in calls) / calls["run"].cumtime)
        found = model.metrics["verdict"][: len(model.metrics["findings"])]
        alarms += bool(found)
        print(f"{seed:4} {name:42} checks {shares[-1]:.1%}", *found, flush=True)
    print(f"{alarms} of {len(seeds)} clean runs report a finding.")
    print(f"The checks take {np.median(shares):.1%} of a fit in the median, and at most {max(shares):.1%}.")


def loose_electrodes(seeds: range) -> None:
    """The median error of unseen, exact readings among the other electrodes, over that after the clean survey."""
    ratios: dict[str, list[float]] = {"junk": [], "dead": [], "noisy": [], "sound": []}
    for seed in seeds:
        random, ground = np.random.default_rng(seed), lodlearn.random_medium(MEDIA[seed % 4], (128, 32), 50, seed)
        exact = measure_survey(survey_plan("line", 24, 300, 1.0, seed), ground)
        is_unseen, is_loose = random.uniform(size=300) < 0.4, (exact.rows == random.integers(1, 25)).any(axis=1)
        clean, draws = exact.resistances * (1 + 0.02 * random.normal(size=300)), random.normal(size=300)
        size, errors = np.median(np.abs(clean)), {}
        faults = {"junk": size * draws, "dead": 1e-3 * size * draws, "noisy": clean * (1 + 0.3 * draws)}
        # The same electrode with another draw of the usual noise shows how much the ratio scatters anyway.
        faults["sound"] = exact.resistances * (1 + 0.02 * draws)
        for name, values in {"clean": clean, **faults}.items():
            measured = np.where(is_unseen, np.nan, np.where(is_loose, values, clean))
            model = lodlearn.fit(on_ground(replace(exact, resistances=measured)), posterior_samples=0)
            unseen = replace(exact, resistances=np.where(is_unseen & ~is_loose, exact.resistances, np.nan))
            errors[name] = model.evaluate(on_ground(unseen))["median"], bool(model.metrics["findings"])
        for name, own in ratios.items():
            own.append(errors[name][0] / errors["clean"][0])
        shown = (f"{name} {error:.2%}{' (named)' * is_named}" for name, (error, is_named) in errors.items())
        print(f"{seed:4}", ", ".join(shown), flush=True)
    for name, own in ratios.items():
        print(f"{name}: {np.mean(own):.2f} times the clean survey's error on average, and at most {max(own):.2f}.")


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2000, help="the first seed")
    parser.add_argument("--count", type=int, default=60, help="the number of clean problems; a fifth as many surveys")
    arguments = parser.parse_args(words)
    false_alarms(range(arguments.seed, arguments.seed + arguments.count))
    loose_electrodes(range(arguments.seed, arguments.seed + max(arguments.count // 5, 1)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
