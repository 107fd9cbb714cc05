"""The studies of `optimisation`, one run at a time."""

from benchmarks.harness import Options
from benchmarks.optimisation import compare


def run(options: Options):
    yield "stepwise", compare(1, options)
