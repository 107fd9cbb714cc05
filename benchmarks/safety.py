"""The regret of LogKG with a risk, and with a limit on a second output.

Every method ends with `recommend`. The peer is slow, so its figures are stored.
"""

import time
import warnings
from functools import cache, partial

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf

import botorch_hetgp as bh
from benchmarks.decision_problems import LIMITS, RISK, Decision
from benchmarks.harness import Options, in_workers, mean_and_error, stored, table
from benchmarks.optimisation import BATCH, PEER_SEARCH, Ours, Peer
from benchmarks.studies import lhs

KINDS = {"risk": RISK, "limits": LIMITS}


def aims(decision: Decision, studies: list) -> dict:
    return {"risk": decision.risk, "limits": [(each.model, None, 0.0) for each in studies[1:]]}


def ask(decision: Decision, studies: list) -> torch.Tensor:
    first, bounds = studies[0], decision.objective.bounds
    if isinstance(first, Ours):
        acqf = bh.LogKG(first.model, bounds, **aims(decision, studies))
        return bh.optimize_batch(acqf, bounds, BATCH).X
    acqf = qLogNoisyExpectedImprovement(
        ModelListGP(*(each.model for each in studies)),
        first.X.unique(dim=0),
        objective=GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        constraints=[lambda samples: samples[..., 1]],
    )
    return optimize_acqf(acqf, bounds, BATCH, sequential=True, **PEER_SEARCH)[0]


def worth(decision: Decision, X: torch.Tensor) -> torch.Tensor:
    """NaN where the limit is broken."""
    merit = decision.objective.mean(X) - decision.risk * decision.objective.sd(X)
    return merit if decision.cost is None else merit.where(decision.cost.mean(X) <= 0, torch.nan)


@cache
def best_and_median(kind: str, name: str) -> tuple[float, float]:
    """The best worth, by a random search that narrows; and the objective's median."""
    decision, rng = KINDS[kind][name], np.random.default_rng(0)
    X = torch.from_numpy(rng.random((200_000, decision.objective.d)))
    median = float(decision.objective.mean(X).median())
    for reach in (0.03, 0.003, 0.0):
        best = X[worth(decision, X).nan_to_num(-torch.inf).argmax()]
        X = (best + reach * torch.from_numpy(rng.normal(size=X.shape))).clamp(0, 1)
    return float(worth(decision, X[:1])), median


def study(method: str, kind: str, name: str, batches: int, seed: int) -> tuple[float, bool, float]:
    """The regret, whether the answer is feasible, and the processor's seconds.

    An infeasible answer is worth the objective's median.
    """
    torch.manual_seed(seed)
    decision = KINDS[kind][name]
    outputs = [each for each in (decision.objective, decision.cost) if each is not None]
    problem, filling = outputs[0], method == "Latin hypercube"
    X = lhs(problem.sites + filling * batches * BATCH // 2, problem.d, seed).repeat(2, 1)
    start = time.process_time()
    studies = [(Peer if method == "Peer" else Ours)(X, each(X), each.bounds) for each in outputs]
    for _ in range(0 if filling else batches):
        X = ask(decision, studies)
        for each, output in zip(studies, outputs):
            each.tell(X, output(X))
    seconds = time.process_time() - start
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        options = aims(decision, studies) | {"guided": method != "Peer"}
        x = bh.recommend(studies[0].model, problem.bounds, **options).X
    value, (best, median) = worth(decision, x), best_and_median(kind, name)
    return best - float(value.nan_to_num(median)), bool(value.isfinite()), seconds


def cells(method: str, kind: str, name: str, options: Options) -> list[str]:
    tasks = [(method, kind, name, options.size(12, 1), seed) for seed in options.seeds(10)]
    regret, feasible, seconds = np.array(in_workers(study, tasks, jobs=options.jobs)).T
    share = f"{feasible.sum():.0f} of {len(tasks)}" if kind == "limits" else ""
    return [mean_and_error(regret), share, f"{seconds.mean():.1f}"]


def run(options: Options):
    rows = []
    for kind, decisions in KINDS.items():
        for name in list(decisions)[: options.size(2, 1)]:
            rows.append([kind, name, "`LogKG`", *cells("LogKG", kind, name, options)])
            rows.append(["", "", "Latin hypercube", *cells("Latin hypercube", kind, name, options)])
            if kind == "limits":
                peer = partial(cells, "Peer", kind, name, options)
                rows.append(["", "", "Peer", *stored(f"limits {name}", peer, options)])
    yield "safety", table(["Aim", "Problem", "Method", "Regret", "Truly feasible", "s"], rows)
