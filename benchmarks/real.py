"""A default campaign on real simulators and tables, beside stock BoTorch, Ax and Optuna.

The peers take hours, so their studies are kept in `real_peers.csv`. With --peer, those that the
file lacks are run and added; delete its rows to run them again.
"""

import time
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, table
from benchmarks.real_methods import BATCH, METHODS, Ours
from benchmarks.real_problems import LIBRARIES, TABLES, load
from botorch_hetgp.acquisition.decision_model import fit_for_optimum
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.optim.uncertainty import credible_intervals

CHECKPOINTS = (24, 48, 96)
COLUMNS = [str(runs) for runs in CHECKPOINTS]
OUR_SEEDS, PEER_SEEDS = 20, {"stock": 10, "ax": 3, "optuna": 3}

# The best of each table, and the best value that many earlier studies found on each simulator.
BEST = {
    "news": 0.4578,
    "mm1": -1.540,
    "paramesti": -4.635,
    "sscont": -514.4,
    "ironore": 240_500,
    "ambulance": -8.55,
    "dynamnews": 160.6,
    "san": -18.65,
    "arylation": 100,
    "suzuki": 100,
    "nas": 93.13,
}

STORED = Path(__file__).with_name("real_peers.csv")


def doubts(ours: Ours, runs: int, seed: int) -> dict:
    """What the campaign says of its answer; and half way, of its runs with and without a typo."""
    best, campaign = ours.best, ours.campaign
    plain = 2 * 1.96 * float(campaign.model().predict(best.X)["sd"].iloc[0])
    said = {"low": best.low, "high": best.high, "bound": best.regret, "plain": plain}
    with patch("botorch_hetgp.models.ensemble.POWER", 1.0):
        utility = ScalarUtility(ObjectiveSpec(campaign.model()), None)
        other = credible_intervals(fit_for_optimum(campaign.model(), utility, None), best.X)
    said |= {"untempered low": float(other.low), "untempered high": float(other.high)}
    if runs == CHECKPOINTS[1]:
        table, row = (
            campaign.to_frame()[[*ours.names, "y"]],
            np.random.default_rng(seed).integers(runs),
        )
        table.loc[row, "y"] *= 10
        mistyped = bh.Campaign(Path(ours.folder.name) / "typo.db", campaign.space)
        mistyped.tell(table[ours.names], table["y"])
        said |= {
            "found": row + 1 in set(mistyped.suspects().run),
            "alarm": len(campaign.suspects()) > 0,
        }
    return {f"{name} {runs}": value for name, value in said.items()}


def study(method: str, name: str, seed: int, data: Path | None, check=doubts) -> dict:
    """The true mean of the answer at each checkpoint, and the processor's seconds for choosing."""
    torch.manual_seed(seed)
    problem, row, seconds = load(name, data), {"method": method, "problem": name, "seed": seed}, 0.0
    listed = {"candidates": problem.points} if name in LIBRARIES else {}
    chooser = METHODS[method](problem.levels, seed, **listed)

    def timed(function, *arguments):
        nonlocal seconds
        start = time.process_time()
        result = function(*arguments)
        seconds += time.process_time() - start
        return result

    for done in range(0, CHECKPOINTS[-1], BATCH):
        X = timed(chooser.ask)
        assert len(X) == BATCH
        timed(chooser.tell, [problem.run(x, 1000 * seed + done + k) for k, x in enumerate(X)])
        if done + BATCH in CHECKPOINTS:
            row[str(done + BATCH)] = problem.truth(timed(chooser.answer))
            row |= check(chooser, done + BATCH, seed) if check and method == "ours" else {}
    return row | {"seconds": round(seconds, 2)}


def peers(names: list[str], options: Options) -> pd.DataFrame:
    """The stored studies, after adding any that are missing."""
    stored = pd.read_csv(STORED)
    known = set(zip(stored.method, stored.problem, stored.seed))
    for method, count in PEER_SEEDS.items() if options.peer and not options.quick else ():
        for name in names:
            seeds = [seed for seed in range(count) if (method, name, seed) not in known]
            tasks = [(method, name, seed, options.data) for seed in seeds]
            if rows := in_workers(study, tasks, jobs=options.jobs):
                stored = pd.concat([stored, pd.DataFrame(rows)], ignore_index=True)
                stored.to_csv(STORED, index=False, float_format="%.7g")
    return stored[stored.problem.isin(names)]


def as_regrets(studies: pd.DataFrame, known: dict[str, float] = BEST) -> pd.DataFrame:
    """Regret is measured from the best value that is known, or any better one among the answers."""
    found = studies.groupby("problem")[COLUMNS].transform("max").max(axis=1)
    best = np.fmax(found, studies.problem.map(known))
    return studies.assign(**{column: best - studies[column] for column in COLUMNS})


def against(ours: pd.Series, theirs: pd.Series) -> tuple[float, float, float]:
    """The ratio of mean regrets, the share of pairs won, and our excess in standard errors.

    A tenth of the mean of both is added to each, so that no lucky zero decides a ratio.
    """
    margin = (ours.mean() + theirs.mean()) / 20 or 1.0
    won = (1 + np.sign(np.subtract.outer(theirs.to_numpy(), ours.to_numpy()))).mean() / 2
    excess = (ours.mean() - theirs.mean()) / (np.hypot(ours.sem(), theirs.sem()) or np.inf)
    return (ours.mean() + margin) / (theirs.mean() + margin), won, excess


def tables(studies: pd.DataFrame):
    by = dict(iter(as_regrets(studies).groupby(["method", "problem"])))
    names = [name for name in BEST if ("ours", name) in by]
    rows = []
    for method in PEER_SEEDS:
        pairs = [(by["ours", name], by[method, name]) for name in names if (method, name) in by]
        if pairs:
            found = np.array([[against(a[c], b[c]) for c in COLUMNS] for a, b in pairs])
            ratios, won = np.exp(np.log(found[..., 0]).mean(0)), found[..., 1].mean(0)
            counts = [len(pairs), sum(len(b) for _, b in pairs)]
            rows.append([method.title(), *counts, *(f"{value:.2f}" for value in (*ratios, *won))])
    titles = [f"{kind}, {runs}" for kind in ("Regret ratio", "Pairs won") for runs in CHECKPOINTS]
    yield "real", table(["Peer", "Problems", "Its studies", *titles], rows)

    def cell(method: str, name: str, column: str) -> str:
        if (found := by.get((method, name))) is None:
            return ""
        error = f" ± {float(f'{found[column].sem():.2g}'):g}" * (method in ("ours", "stock"))
        return f"{float(f'{found[column].mean():.3g}'):g}{error}"

    for c in COLUMNS:
        rows = [
            [name, *(cell(method, name, c) for method in METHODS), f"{won:.2f}", f"{excess:+.1f}"]
            for name in names
            for _, won, excess in [against(by["ours", name][c], by["stock", name][c])]
        ]
        yield (
            f"real_{c}",
            table(
                ["Problem", *map(str.title, METHODS), "Won against stock", "Excess in s.e."], rows
            ),
        )


def sureness(studies: pd.DataFrame, known: dict[str, float] = BEST):
    """Of our own studies: by checkpoint, and by problem."""
    ours, regrets = (each[each.method == "ours"] for each in (studies, as_regrets(studies, known)))
    parts = [
        pd.DataFrame(
            {
                "Runs": c,
                "Problem": ours.problem,
                "Truth inside": ours[c].between(ours[f"low {c}"], ours[f"high {c}"]),
                "Untempered": ours[c].between(
                    ours[f"untempered low {c}"], ours[f"untempered high {c}"]
                ),
                "Width ratio": (ours[f"high {c}"] - ours[f"low {c}"]) / ours[f"plain {c}"],
                "Regret below bound": regrets[c] <= ours[f"bound {c}"],
                "Bound ratio": ours[f"bound {c}"] / regrets.groupby("problem")[c].transform("mean"),
            }
        )
        for c in COLUMNS
    ]
    answers = pd.concat(parts)
    summary = {name: "median" if "ratio" in name else "mean" for name in answers.columns[2:]}
    by_runs, by_problem = (
        answers.groupby(by, sort=False).agg(summary) for by in ("Runs", "Problem")
    )
    by_problem.loc["All"] = answers.agg(summary)
    for title, name in [("Typo found", "found"), ("False alarm", "alarm")]:
        said = ours[f"{name} {CHECKPOINTS[1]}"].astype(float)
        by_problem[title] = pd.concat(
            [said.groupby(ours.problem).mean(), pd.Series({"All": said.mean()})]
        )
    for title, found in [("sureness", by_runs), ("sureness_by_problem", by_problem)]:
        rows = [[name, *(f"{value:.2f}" for value in row)] for name, row in found.iterrows()]
        yield title, table([found.index.name, *found], rows)


def times(ours: pd.DataFrame, seeds: int, options: Options) -> str:
    """The seconds of our studies, beside those of stock's on a few seeds in this very run."""
    own = ours.groupby("problem", sort=False).seconds.mean()
    tasks = [("stock", name, seed, options.data) for name in own.index for seed in range(seeds)]
    theirs = pd.DataFrame(in_workers(study, tasks, jobs=options.jobs))
    found = pd.concat([own, theirs.groupby("problem").seconds.mean()], axis=1)
    found.loc["Geometric mean"] = np.exp(np.log(found).mean())
    rows = [[name, f"{a:.1f}", f"{b:.1f}", f"{a / b:.2f}"] for name, (a, b) in found.iterrows()]
    return table(["Problem", "Ours, s", "Stock, s", "Ratio"], rows)


def available(options: Options, among: Iterable[str] = BEST) -> list[str]:
    """The problems whose simulator is installed, or whose table is at hand."""
    names = [n for n in among if (options.data if n in TABLES | LIBRARIES else find_spec("simopt"))]
    if not names:
        print("The real problems need SimOpt or --data. Run `make real`.\n")
    return names[: options.size(len(names), 1)]


def run(options: Options):
    if not (names := available(options)):
        return
    theirs, seeds = peers(names, options), options.seeds(OUR_SEEDS)
    tasks = [("ours", n, options.first_seed + seed, options.data) for n in names for seed in seeds]
    ours = pd.DataFrame(in_workers(study, tasks, jobs=options.jobs))
    studies = pd.concat([ours, theirs], ignore_index=True)
    yield from tables(studies)
    yield from sureness(studies)
    if not options.quick:
        yield "real_times", times(ours, 1, options)
