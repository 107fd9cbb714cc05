"""Fit a campaign's outputs, and choose its next runs and its best setting."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.blocks import Blocks
from botorch_hetgp.campaign.blocking import labels_of
from botorch_hetgp.campaign.confirming import confirmation_of, confirming_runs
from botorch_hetgp.campaign.failures import is_killer
from botorch_hetgp.campaign.outputs import measured, with_output
from botorch_hetgp.campaign.records import Run, Setting, having
from botorch_hetgp.campaign.study import Study
from botorch_hetgp.cells import Level
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.models.block_report import BlockWarning
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.recommendation import Recommendation, assess, best_setting
from botorch_hetgp.optim.search import Search
from botorch_hetgp.optim.success import TO_RECOMMEND, TO_TRY, Success
from botorch_hetgp.replicates import find_equal
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.region import Region


def _starts_with(known: Runs, X: Tensor, Y: Tensor, labels: list[Level] | None) -> bool:
    """Whether the first of these results are the `known` ones."""
    size = len(known.y)
    if not (torch.equal(known.X, X[:size]) and torch.equal(known.y, Y[:size, 0])):
        return False
    return not (known.blocks and labels) or torch.equal(
        known.blocks.index, Blocks.of(labels[:size], X).index
    )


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
        X, Y = measured(study, output, having(runs, "done"))
        labels = labels_of(study, with_output(runs, output))
        known = 0 if model is None else len(model.runs.y)
        if model and _starts_with(model.runs, X, Y, labels):
            if known < len(X):
                later = labels and labels[known:]
                model = update_hetgp(model, X[known:], Y[known:], blocks=later, progress=False)
        else:
            # Every study starts with one block, so only its recommendation warns of such things.
            with warnings.catch_warnings(action="ignore", category=BlockWarning):
                model = HetGP(
                    X, Y, bounds=study.whole, blocks=labels, **study.model_options(output)
                )
            model = fit_hetgp(model, progress=False)
        self._models[output] = model
        return model

    def _limits(self, runs: list[Run]) -> Limits:
        limits = self.study.options["limits"].items()
        return [(self.model(name, runs), low, high) for name, (low, high) in limits]

    def _region(self, runs: list[Run], share: float) -> Region:
        """Where runs are likely enough to succeed, by `Success`, and none has killed its worker."""
        region, finished = self.study.region, having(runs, "done", "failed")
        outcomes = [(run.x, run.status == "failed") for run in finished]
        if not any(failed := [is_failure for _, is_failure in outcomes]):
            self._success = None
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
        told = {tuple(run.x) for run in having(runs, "done") if run.source == "tell"}
        if not planned or len(told) >= study.options["initial_sites"]:
            return []
        deadly = [run.x for run in runs if is_killer(run)]
        allowed = study.region.contains(study.reader.template.new_tensor([*planned.values()]))
        return [key for (key, x), ok in zip(planned.items(), allowed) if ok and x not in deadly]

    def trusts_model(self, runs: list[Run]) -> bool:
        """Until the results are enough for a model, and not all equal, the design goes on."""
        study, done = self.study, having(runs, "done")
        sites = (
            {tuple(r.x) for r in done if n in r.told} for n in [study.objective, *study.sought]
        )
        flat = len({run.told.get(study.objective) for run in done}) == 1 and not study.sought
        return not flat and min(map(len, sites)) >= max(2, study.options["initial_sites"] // 2)

    def choose(self, q: int, runs: list[Run], planned: list[Setting]) -> Tensor:
        """`q x d` settings, given the pending runs and the `planned` ones that go with them."""
        study, options = self.study, self.study.options
        pending = [run.x for run in having(runs, "pending")] + planned
        X_pending = study.reader.template.new_tensor(pending).view(-1, len(study.space))
        seed = options["seed"] + max((run.id for run in runs), default=0) + len(pending)
        region = self._region(runs, TO_TRY)
        if not self.trusts_model(runs):
            taken = torch.cat([study.settings(having(runs, "done", "failed")), X_pending])
            return self._filling(q, region, taken)
        model, limits = (
            self.model(study.objective, runs),
            self._limits(runs) if study.sought else [],
        )
        acqf = study.goal.build(model, study.bounds, options["maximize"], limits, seed)
        proposal = study.goal.propose(Search(acqf, region, X_pending, seed=seed), q)
        self._last_gain = float(proposal.value.exp())
        return proposal.X

    def recommend(self, runs: list[Run]) -> Recommendation:
        """The best setting of the region, away from failures."""
        study, options = self.study, self.study.options
        model = self.model(study.objective, runs)
        utility = Utility(model, options["maximize"], options["risk"], self._limits(runs))
        region, done = self._region(runs, TO_RECOMMEND), having(runs, "done")
        best = best_setting(model, utility, region)
        if self._success and (safe := self._success[1].vouched(region, best.X)):
            best = assess(model, utility, region, best_setting(model, utility, safe).X)
        if fresh := confirming_runs(study, done):
            confirmed = confirmation_of(study, fresh, model)
            # Any new run moves the best setting a little. So a confirmed one stays the answer
            # until other runs come in, unless it has turned out to be clearly worse.
            if done[-1] in fresh and region.contains(confirmed.X):
                kept = assess(model, utility, region, confirmed.X)
                worse = kept.mean < best.low if options["maximize"] else kept.mean > best.high
                best = best if worse or kept.feasible < best.feasible else kept
            best = replace(best, confirmed=confirmed)
        return replace(best, limit_names=tuple(options["limits"]))

    def describe(self) -> str:
        """For a progress bar."""
        if (model := self._models.get(self.study.objective)) is None:
            return "initial design"
        sites = len(model.replicates.sites)
        return f"{sites} sites, {self.study.goal.criterion} gain {self._last_gain:.3g}"
