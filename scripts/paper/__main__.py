"""Reproduce the paper. Finished fits are kept, so a second call continues where the first one stopped."""

import argparse
import time
from pathlib import Path

from scripts.paper import comparison, examples, forward
from scripts.paper.study import Study


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small grids and few steps")
    parser.add_argument("--output", type=Path, default=Path("runs/paper"))
    options, start = parser.parse_args(arguments), time.perf_counter()
    study = Study(options.output / "quick" if options.quick else options.output, options.quick)
    for part in (
        forward.patterns,
        forward.corrector,
        examples.example1,
        examples.example2,
        comparison.compare,
        forward.convergence,
    ):
        part(study)
    print(f"Figures and CSV files are in {study.folder}, after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
