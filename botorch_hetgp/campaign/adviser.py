"""Fit a campaign's outputs, and choose its next runs and its best setting."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.campaign.failures import is_killer
from botorch_hetgp.campaign.outputs import measured
from botorch_hetgp.campaign.records import Run, Setting
from botorch_hetgp.campaign.study import Study
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.recommendation import Recommendation, best_setting
from botorch_hetgp.optim.search import Search
from botorch_hetgp.optim.success import TO_RECOMMEND, TO_TRY, Success
from botorch_hetgp.replicates import find_equal
from botorch_hetgp.space.region import Region


def _with(runs: list[Run], *statuses: str) -> list[Run]:
    return [run for run in runs if run.status in statuses]


class Adviser:
    """It keeps a fit for each output, so that further results only need an update.

    Its methods take all the `runs` of the file, in order of arrival.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self._models: dict[str, HetGP] = {}
        self._success: tuple[list[tuple[Setting, bool]], Success] | None = None
        self._last_gain = math.nan

    def model(self, output: str, runs: list[Run]) -> HetGP:
        """The fit to the runs that are done. After a correction it starts afresh."""
        study, model = self.study, self._models.get(output)
        X, Y = measured(study, output, _with(runs, "done"))
        known = 0 if model is None else len(model.runs.y)
        if (
            model
            and torch.equal(model.runs.X, X[:known])
            and torch.equal(model.runs.y, Y[:known, 0])
        ):
            if known < len(X):
                model = update_hetgp(model, X[known:], Y[known:], progress=False)
        else:
            model = HetGP(X, Y, bounds=study.whole, **study.model_options(output))
            model = fit_hetgp(model, progress=False)
        self._models[output] = model
        return model

    def _limits(self, runs: list[Run]) -> Limits:
        limits = self.study.options["limits"].items()
        return [(self.model(name, runs), low, high) for name, (low, high) in limits]

    def _region(self, runs: list[Run], share: float) -> Region:
        """Where runs are likely enough to succeed, by `Success`, and none has killed its worker."""
        region, finished = self.study.region, _with(runs, "done", "failed")
        outcomes = [(run.x, run.status == "failed") for run in finished]
        if not any(failed := [is_failure for _, is_failure in outcomes]):
            return region
        X = self.study.settings(finished)
        if self._success is None or self._success[0] != outcomes:
            self._success = outcomes, Success(X, failed, region)
        if len(deadly := self.study.settings([run for run in runs if is_killer(run)])):
            region = region.without(lambda X: find_equal(X, deadly)[0], X) or region
        return self._success[1].narrowed(region, share)

    def _filling(self, q: int, region: Region, taken: Tensor) -> Tensor:
        """The next q settings of a sequence that fills the region, after the `taken` ones."""
        seed = self.study.options["seed"]
        X = region.sample(len(taken) + q, seed)
        if region.pool is not None:
            X = X[np.random.default_rng(seed).permutation(len(X))]
        uses = (X.unsqueeze(1) == taken).all(-1).sum(-1)
        return X[uses.argsort(stable=True)[torch.arange(q, device=X.device) % len(X)]]

    def from_design(self, planned: dict[int, Setting], runs: list[Run]) -> list[int]:
        """The keys of the `planned` settings that are still wanted."""
        study = self.study
        told = {tuple(run.x) for run in _with(runs, "done") if run.source == "tell"}
        if not planned or len(told) >= study.options["initial_sites"]:
            return []
        deadly = [run.x for run in runs if is_killer(run)]
        allowed = study.region.contains(study.reader.template.new_tensor([*planned.values()]))
        return [key for (key, x), ok in zip(planned.items(), allowed) if ok and x not in deadly]

    def choose(self, q: int, runs: list[Run], planned: list[Setting]) -> Tensor:
        """`q x d` settings, given the pending runs and the `planned` ones that go with them."""
        study, options, done = self.study, self.study.options, _with(runs, "done")
        pending = [run.x for run in _with(runs, "pending")] + planned
        X_pending = study.reader.template.new_tensor(pending).view(-1, len(study.space))
        seed = options["seed"] + max((run.id for run in runs), default=0) + len(pending)
        limited = options["limits"] if study.goal.criterion == "optimize" else {}
        sites = ({tuple(r.x) for r in done if n in r.told} for n in [study.objective, *limited])
        region = self._region(runs, TO_TRY)
        flat = len({run.told.get(study.objective) for run in done}) == 1
        if min(map(len, sites)) < max(2, options["initial_sites"] // 2) or (flat and not limited):
            # The results are too few to trust a model, or all equal. So the design goes on.
            taken = torch.cat([study.settings(_with(runs, "done", "failed")), X_pending])
            return self._filling(q, region, taken)
        model, limits = self.model(study.objective, runs), self._limits(runs) if limited else []
        acqf = study.goal.build(model, study.bounds, options["maximize"], limits, seed)
        proposal = study.goal.propose(Search(acqf, region, X_pending, seed=seed), q)
        self._last_gain = float(proposal.value.exp())
        return proposal.X

    def recommend(self, runs: list[Run]) -> Recommendation:
        """The best setting of the region, away from failures."""
        study, options = self.study, self.study.options
        model = self.model(study.objective, runs)
        utility = Utility(model, options["maximize"], options["risk"], self._limits(runs))
        best = best_setting(model, utility, self._region(runs, TO_RECOMMEND))
        return replace(best, limit_names=tuple(options["limits"]))

    def describe(self) -> str:
        """For a progress bar."""
        if (model := self._models.get(self.study.objective)) is None:
            return "initial design"
        sites = len(model.replicates.sites)
        return f"{sites} sites, {self.study.goal.criterion} gain {self._last_gain:.3g}"
