"""Tell which model the data support."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.analysis.diagnostics import Errors, Scores, prediction_errors
from botorch_hetgp.blocks import Blocks, read_labels
from botorch_hetgp.checks import check_count, is_flag
from botorch_hetgp.fitting.entry import check_member, fit_hetgp
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.replicates import pool
from botorch_hetgp.runs import Runs
from botorch_hetgp.tables.frames import format_table


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Cross-validated scores of several models. It prints as a table.

    Attributes:
        scores: By the name of each model.
        standard_errors: Of each model's score less the highest score.
        preferred: The name of the simplest model within two standard errors of the highest.
    """

    scores: dict[str, Scores]
    standard_errors: dict[str, float]
    preferred: str

    def to_frame(self) -> pd.DataFrame:
        """A row for each model, best first: its `Scores`, `standard_error` and `preferred`."""
        rows = {
            name: asdict(scores)
            | {"standard_error": self.standard_errors[name], "preferred": name == self.preferred}
            for name, scores in self.scores.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.sort_values("score", ascending=False)

    def __repr__(self) -> str:
        top = max(scores.score for scores in self.scores.values())
        rows = [["model", "score", "behind by", "RMSE", "95% coverage", ""]]
        for name, s in sorted(self.scores.items(), key=lambda item: -item[1].score):
            gap = f"{top - s.score:.3f} ± {self.standard_errors[name]:.3f}" if s.score < top else ""
            mark = "preferred" * (name == self.preferred)
            rows.append([name, f"{s.score:.3f}", gap, f"{s.rmse:.4g}", f"{s.coverage:.3f}", mark])
        return format_table(rows)


def _cross_validate(model: ReplicatedModel, fold: Tensor) -> Errors:
    runs = model.runs
    parts = []
    for number in fold.unique():
        held = fold == number
        refitted = fit_hetgp(model.with_runs(runs.select(~held)))
        parts.append(astuple(prediction_errors(refitted, runs.X[held], runs.y[held, None])))
    return Errors(*map(torch.cat, zip(*parts)))


def _groups(runs: list[Runs], blocks: Any) -> Tensor:
    """For each run, the number of its block, or else its place among the runs in order of site."""
    if blocks is None or is_flag(blocks):
        found = [each.blocks.index for each in runs if each.blocks and blocks is not False]
    else:
        found = [Blocks.of(read_labels(blocks, len(runs[0].y)), runs[0].y).index]
    if several := [index for index in found if index.min() < index.max()]:
        return several[0].unique(return_inverse=True)[1]
    if blocks is not None and blocks is not False:
        raise ValueError("Leaving out whole blocks needs at least two. Pass a label for each run.")
    return runs[0].replicates.index.argsort(stable=True).argsort()


def _standard_error(values: Tensor, groups: Tensor) -> float:
    """Of the mean of `values`, of which only those in different groups are independent."""
    counts, means, _ = pool(groups, values - values.mean(), torch.ones_like(values))
    return float((counts * means).std()) * len(counts) ** 0.5 / len(values)


def compare_models(
    models: Sequence[ReplicatedModel] | Mapping[str, ReplicatedModel],
    *,
    folds: int = 5,
    blocks: Any = None,
) -> Comparison:
    """Compare models of the same runs by cross-validation. The models are left as they are.

    Each is refitted once per fold with its own options. Likelihoods would not do, since latent
    noise always fits its own data better.

    Example:
        >>> print(compare_models([HomGP(X, Y), HetGP(X, Y)]))

    Args:
        models: A list, or a mapping from names to models.
        folds: The number of folds. The runs of a site are spread over them.
        blocks: A label for each run, to leave out whole blocks. By default, those of the first
            model that has several. False spreads the runs all the same.
    """
    if not isinstance(models, Mapping):
        kinds = [type(model).__name__ for model in models]
        names = [kind if kinds.count(kind) == 1 else f"{kind} {i}" for i, kind in enumerate(kinds)]
        models = dict(zip(names, models))
    if len(models) < 2:
        raise ValueError(f"There are {len(models)} models to compare. Pass at least two.")
    first = next(iter(models.values()))
    for name, model in models.items():
        check_member(model, "compare_models")
        if not (
            torch.equal(model.runs.X, first.runs.X) and torch.equal(model.runs.y, first.runs.y)
        ):
            raise ValueError(
                f"{name} has other runs than the first model. Build all on the same X and Y."
            )
    groups = _groups([model.runs for model in models.values()], blocks)
    fold = groups % check_count("folds", folds, 2)
    errors = {name: _cross_validate(model, fold) for name, model in models.items()}
    scores = {name: part.scores() for name, part in errors.items()}
    top = max(scores, key=lambda name: scores[name].score)
    gaps = {name: errors[top].run_scores - part.run_scores for name, part in errors.items()}
    in_turn = groups[fold.argsort(stable=True)]
    standard_errors = {name: _standard_error(gap, in_turn) for name, gap in gaps.items()}
    close = [n for n in scores if scores[top].score - scores[n].score <= 2 * standard_errors[n]]
    sizes = {name: len(model.options.specs.keys() - {"warp"}) for name, model in models.items()}
    return Comparison(
        scores, standard_errors, min(close, key=lambda n: (sizes[n], -scores[n].score))
    )
