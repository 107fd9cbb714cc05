"""Whether the fit keeps the signal on the hard cases, beside SingleTaskGP."""

import numpy as np
import torch

from benchmarks.hard_cases import CASES, draw
from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.prediction import fit_ours, fit_single_task
from botorch_hetgp import evaluate, quantile

RESPONSES = {"counts": "sqrt", "zeros": "sqrt", "skewed": "log", "waiting": "log"}
LEVELS = [0.05, 0.5, 0.95]


def measure(name: str, seed: int) -> dict[str, object]:
    case = draw(name, seed)
    X, Y = case.X, case.y[:, None]
    models = {"stock": fit_single_task(X, Y), "default": fit_ours(X, Y)}
    if name in RESPONSES:
        models["response"] = fit_ours(X, Y, response=RESPONSES[name])
    if name == "smooth":
        models["auto"] = fit_ours(X, Y, kernel="auto")
    found = {"guarded": "guard" in repr(models["default"])}
    for key, model in models.items():
        found[f"{key} rmse"] = case.rmse(model)
        if name == "smooth":
            found[f"{key} score"] = evaluate(model, case.test_X, case.test_y).score
        if key != "stock":
            below = case.test_y[:, None] < quantile(model, case.test_X, LEVELS)
            found[f"{key} below"] = below.to(torch.float64).mean(0).numpy()
    return found


def run(options: Options):
    seeds = options.seeds(20)
    results = {}
    for name in ["counts", "smooth"] if options.quick else CASES:
        rows = in_workers(measure, [(name, seed) for seed in seeds], jobs=options.jobs)
        results[name] = {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def beside_stock(found: dict, key: str) -> str:
        if key not in found:
            return ""
        return (
            f"{mean_and_error(found[key])} ({found[key].mean() / found['stock rmse'].mean():.2f})"
        )

    rows = [
        [
            name,
            mean_and_error(found["stock rmse"]),
            beside_stock(found, "default rmse"),
            f"{found['guarded'].sum()} of {len(seeds)}",
            f"{RESPONSES.get(name, '')} {beside_stock(found, 'response rmse')}".strip(),
        ]
        for name, found in results.items()
    ]
    header = [
        "Case",
        "SingleTaskGP",
        "HetGP (ratio)",
        "Guard stepped in",
        "With a response (ratio)",
    ]
    yield "peaks", table(header, rows)

    rows = [
        [name, response, *(f"{share:.3f}" for share in found[f"{key} below"].mean(0))]
        for name, found in results.items()
        for key, response in [("response", RESPONSES.get(name)), ("default", "identity")]
        if f"{key} below" in found and name in (*RESPONSES, "outliers")
    ]
    yield "quantiles", table(["Case", "Response", *(f"Below {p:.0%}" for p in LEVELS)], rows)

    scores = [results["smooth"][f"{key} score"] for key in ("stock", "default", "auto")]
    row = [*map(mean_and_error, scores), mean_and_error(scores[2] - scores[0])]
    yield (
        "kernel",
        table(["SingleTaskGP", "HetGP", 'kernel="auto"', "Auto less SingleTaskGP"], [row]),
    )
