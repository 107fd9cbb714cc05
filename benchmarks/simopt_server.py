"""Runs a SimOpt problem for the benchmark, in an environment of its own since it pins NumPy.

Each line of input is JSON: a setting, a random stream and a number of runs. Each line of output is
the mean of those runs, with the sign that makes more better.
"""

import json
import sys

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory

problem = problem_directory[sys.argv[1]]()
for line in sys.stdin:
    x, stream, runs = json.loads(line)
    solution = Solution(tuple(x), problem)
    generators = [MRG32k3a(s_ss_sss_index=[stream, k, 0]) for k in range(problem.model.n_rngs)]
    solution.attach_rngs(generators, copy=False)
    problem.simulate(solution, runs)
    print(problem.minmax[0] * float(solution.objectives_mean[0]), flush=True)
