"""Choose a campaign's next runs: from its first design, by filling the space, or by a criterion."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.campaign.decisions.evidence import RUNS_PER_INPUT, shortfalls
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.store.failures import is_killer
from botorch_hetgp.campaign.store.records import Run, Setting, count_sites, having
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.goals.planner import propose
from botorch_hetgp.optim.success import TO_TRY
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.region import Region


def from_design(study: Study, planned: dict[int, Setting], runs: list[Run]) -> list[int]:
    """The keys of the `planned` settings that are still wanted."""
    told = count_sites(run for run in having(runs, "done") if run.source == "tell")
    if not planned or told >= study.options.initial_sites:
        return []
    deadly = [run.x for run in runs if is_killer(run)]
    allowed = study.searched.contains(study.as_tensor([*planned.values()]))
    return [key for (key, x), ok in zip(planned.items(), allowed) if ok and x not in deadly]


def _filling(study: Study, q: int, region: Region, taken: Tensor) -> Tensor:
    """The next q settings of a sequence that fills the region, after the `taken` ones."""
    seed = study.options.seed
    X = region.sample(len(taken) + q, seed)
    if X is region.pool:  # Its order is not random.
        X = X[np.random.default_rng(seed).permutation(len(X))]
    index = group_rows(torch.cat([X, taken]))[1]
    uses = index[len(X) :].bincount(minlength=len(index))[index[: len(X)]]
    return X[uses.argsort(stable=True)[torch.arange(q, device=X.device) % len(X)]]


class Batch:
    """One sheet's settings, as they are chosen. The first fixes the inputs that all must share."""

    def __init__(self, fits: CampaignFits) -> None:
        self._fits, self._runs, self._study = fits, fits.runs, fits.study
        self._X = fits.study.as_tensor([])

    def _pending(self) -> Tensor:
        study = self._study
        waiting = [
            r for r in having(self._runs, "pending") if not r.told.keys() >= set(study.sought)
        ]
        return torch.cat([study.settings(waiting), self._X])

    def _held(self, region: Region) -> Region | None:
        held = self._study.per_batch if len(self._X) else []
        return region.holding(held, self._X[0]) if held else region

    def _fill(self, q: int, region: Region) -> None:
        study = self._study
        if study.per_batch and q > 1 and not len(self._X):
            self._fill(1, region)
            q -= 1
        taken = torch.cat([study.settings(having(self._runs, "done", "failed")), self._pending()])
        part = self._held(region) or self._held(study.searched)
        assert part is not None
        self._X = torch.cat([self._X, _filling(study, q, part, taken)])

    def _propose(self, q: int, level: dict[int, float]) -> None:
        """Add q runs by the criterion, with any `level` of one input, if the batch allows that."""
        study, pending, first = self._study, self._pending(), self._X[:1].tolist()
        held = {column: x[column] for x in first for column in study.per_batch}
        if level | held != held | level:
            return
        seed = study.options.seed + max((run.id for run in self._runs), default=0) + len(pending)
        rules: dict[str, Any] = {
            "held": held | level,
            "per_batch": [] if first else study.per_batch,
        }
        region, conditions = study.searched, study.region.conditions
        if idle := [k for k in level if k in conditions.terms]:
            region = region.without(lambda X: ~conditions.applies(X)[:, idle[0]], pending) or region
        if found := propose(study.goal, self._fits, region, pending, q, seed, **rules):
            self._X = torch.cat([self._X, found.X])

    def _due_levels(self) -> list[dict[int, float]]:
        """Those that are short of runs. A fit may think all levels alike, and never try them.

        The criterion may put off a level of the first design until the study could otherwise stop.
        """
        study = self._study
        made = [run.x for run in self._runs if run.status != "cancelled"] + self._X.tolist()
        short = shortfalls(study, made)
        is_late = len(made) >= RUNS_PER_INPUT * max(len(study.space.names), len(short))
        return [
            {column: level}
            for turn in range(max((each.needs for each in short), default=0))
            for column, level, runs, needs in short
            if runs <= turn < needs
            and (is_late or needs > 1 or [column, level] in study.options.added_levels)
        ]

    def chosen(self, q: int, planned: list[Setting]) -> list[Setting]:
        """q settings, of which the first are the `planned` ones as far as the batch allows."""
        study, X = self._study, self._study.as_tensor(planned)
        X[:, study.per_batch] = X[:1, study.per_batch]
        X = study.region.conditions(X)
        self._X = X[study.searched.contains(X)] if study.per_batch else X
        if len(self._X) == q:
            return self._X.tolist()
        if self._fits.trusts_model():
            for level in self._due_levels():
                if len(self._X) < q:
                    self._propose(1, level)
            if len(self._X) < q:
                self._propose(q - len(self._X), {})
        if len(self._X) < q:
            self._fill(q - len(self._X), self._fits.likely(study.searched, TO_TRY))
        return self._X.tolist()
