"""Run benchmarks, print their tables and keep them in benchmarks/results."""

import argparse
import importlib
from dataclasses import fields
from pathlib import Path

from benchmarks.harness import Options

NAMES = [
    "prediction",
    "peaks",
    "scaling",
    "modules",
    "large",
    "growth",
    "long_study",
    "search",
    "sequential",
    "batches",
    "real",
    "untuned",
    "stops",
    "ablation",
    "first_designs",
    "honesty",
    "selection",
    "outputs",
    "calibration",
    "blocks",
    "rules",
    "real_use",
    "conditional",
    "reports",
    "fronts",
    "plates",
    "optimisation",
    "stepwise",
    "contours",
    "simulators",
    "mixed",
    "safety",
    "jackknife",
    "robustness",
    "designs",
    "campaign",
    "costs",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of the data files")
    parser.add_argument("--device", default="cpu", help="for the fits and searches that are timed")
    parser.add_argument(
        "--jobs", type=int, default=2, help="processes for studies that are not timed"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that all runs")
    parser.add_argument("--peer", action="store_true", help="run the slow peers, and store them")
    parser.add_argument("--brief", action="store_true", help="only the tables of the manual")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--first-seed", type=int, default=0, help="for our real studies")
    given = parser.parse_args()
    if set(given.names) - set(NAMES):
        parser.error(f"choose among {', '.join(NAMES)}")
    if given.data is None:
        print("Without --data, the problems that need data files are left out.\n")
    given.results.mkdir(parents=True, exist_ok=True)
    options = Options(**{field.name: getattr(given, field.name) for field in fields(Options)})
    for name in given.names or NAMES:
        for title, text in importlib.import_module(f"benchmarks.{name}").run(options):
            print(f"## {title}\n\n{text}\n", flush=True)
            if not given.quick:
                (given.results / f"{title}.md").write_text(text + "\n")
