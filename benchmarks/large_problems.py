"""Problems with many sites: two with noise to average, and a rough one with almost none."""

from typing import NamedTuple

import torch

from botorch_hetgp.test_functions import Friedman, Toy2D


class Large(NamedTuple):
    X: torch.Tensor
    Y: torch.Tensor
    test_X: torch.Tensor
    test_Y: torch.Tensor
    test_mean: torch.Tensor


class Tiling:
    """The log run time of an invented matrix product, in 14 tuning options with 2 to 4 values.

    It has the kinks and cliffs of such tables: the slower of two units sets the pace, only whole
    groups of threads fit in memory, and too many registers spill.
    """

    VALUES = (
        *[(16, 32, 64, 128)] * 2,
        (16, 32),
        *[(8, 16, 32)] * 4,
        (2, 8),
        *[(1, 2, 4, 8)] * 2,
        *[(0, 1)] * 4,
    )

    def settings(self, count: int) -> torch.Tensor:
        table = torch.cartesian_prod(*(torch.tensor(v, dtype=torch.uint8) for v in self.VALUES))
        return table[torch.randperm(len(table))[:count]].double()

    def evaluate_true(self, X: torch.Tensor) -> torch.Tensor:
        m, n, k, tm, tn, am, bn, unroll, vm, vn, stride_m, stride_n, keep_a, keep_b = X.unbind(-1)
        rows, columns, threads = (m / tm).ceil(), (n / tn).ceil(), tm * tn
        registers = 16 + rows * columns + (rows + columns) * (1 + unroll / 4) + vm + vn
        shared = 4 * k * (keep_a * m + keep_b * n) + 256
        groups = torch.minimum(65536 / (registers * threads), 49152 / shared).floor().clamp(1, 16)
        busy = (groups * threads / 1024).clamp_max(1) ** 0.6
        loads = [
            (1 - 0.8 * keep * (1 - (width / team).log2().abs() / 6))
            * (1 + 0.5 * (1 - stride) * (vector < share))
            / (share * torch.minimum(vector, share).sqrt())
            for keep, width, team, stride, vector, share in [
                (keep_a, tm, am, stride_m, vm, rows),
                (keep_b, tn, bn, stride_n, vn, columns),
            ]
        ]
        compute = (1 + 0.6 / unroll + 4 / k) * rows * columns * threads / (m * n)
        spill = 1 + (registers - 80).relu() / 12
        return (torch.maximum(compute, 9 * sum(loads)) * spill / busy).log()

    def __call__(self, X: torch.Tensor) -> torch.Tensor:
        return self.evaluate_true(X) + 0.005 * torch.randn_like(X[:, 0])


PROBLEMS = {"Toy 2-d": Toy2D(), "Friedman 5-d": Friedman(), "Tiling 14-d": Tiling()}


def draw(name: str, n: int, seed: int = 0, tests: int = 2000) -> Large:
    """One to three runs at each of n uniform sites, and test runs at other settings."""
    torch.manual_seed(seed)
    problem = PROBLEMS[name]
    if isinstance(problem, Tiling):
        settings = problem.settings(n + tests)
    else:
        settings = torch.rand(n + tests, problem.dim, dtype=torch.float64)
    X, test_X = settings[:n].repeat_interleave(torch.randint(1, 4, (n,)), 0), settings[n:]
    Y, test_Y = problem(X).unsqueeze(-1), problem(test_X).unsqueeze(-1)
    return Large(X, Y, test_X, test_Y, problem.evaluate_true(test_X))
