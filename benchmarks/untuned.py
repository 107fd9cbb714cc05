"""How sure a default campaign is, on real problems that played no part in choosing a constant."""

import pandas as pd

from benchmarks import real
from benchmarks.harness import Options, in_workers
from benchmarks.real_problems import LIBRARIES, UNTUNED, load


def run(options: Options):
    if not (names := real.available(options, UNTUNED)):
        return
    seeds = options.seeds(10)
    tasks = [("ours", n, options.first_seed + seed, options.data) for n in names for seed in seeds]
    studies = pd.DataFrame(in_workers(real.study, tasks, jobs=options.jobs))
    known = {name: load(name, options.data).best for name in names if name in LIBRARIES}
    for title, found in real.sureness(studies, known):
        yield f"untuned_{title}", found
    if not options.quick and options.data is not None:
        yield "library_times", real.times(studies[studies.problem.isin(LIBRARIES)], 2, options)
