"""The chance that a run succeeds, and the part of a region in which it is good enough."""

from collections.abc import Sequence
from itertools import groupby
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.fitting.classifier import Classifier
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.replicates import SiteIndex, group_rows
from botorch_hetgp.space.region import FILLING, Region

#: A setting is worth a run, and fit to be the answer, if its chance is this share of the chance
#: where runs have succeeded. Failures that strike everywhere alike then rule nothing out.
TO_TRY, TO_RECOMMEND = 0.75, 0.9

# The edge of a failing part is known only roughly. Where the chance is below this share, a setting
# is fit to be the answer only once it has worked.
_TO_TRUST = 0.99

# Failures in a row are an accident if this share of their settings have worked and never failed
# otherwise. That is one run of a usual batch.
_WORKED_SHARE = 1 / 8

# Any two settings could be called spread out.
_FEWEST_TO_SPREAD = 3


class SuccessModel:
    """A logistic GP of whether a run succeeds, for `N x d` settings and whether each `failed`."""

    def __init__(self, X: Tensor, failed: Sequence[bool], region: Region) -> None:
        first, index = group_rows(X)
        self._region, self._sites = region, X[first]
        self._index = SiteIndex(self._sites)
        rows = groupby(zip(index.tolist(), failed), lambda row: row[1])
        self._streaks = [[site for site, _ in run] for is_failure, run in rows if is_failure]
        # Only the first is pardoned, or a region that mostly fails would never be learned.
        for streak in self._streaks[:1]:
            if len(streak) > list(failed).index(True) and self._is_everywhere(streak):
                del self._streaks[0]
        self._yes = X.new_tensor(np.bincount(index.cpu().numpy(), ~np.array(failed, bool)))

    def _is_everywhere(self, streak: list[int]) -> bool:
        """Whether failures spread along every input as a design does, which points to no setting.

        Before much has worked, that is how a simulator looks that is broken at the start.
        """
        region, count = self._region, len(set(streak))
        if count < min(_FEWEST_TO_SPREAD, max(2, region.size)):
            return False
        own, even = (
            region.kinds.linearize(X) for X in (self._sites[streak], region.some(FILLING, 0))
        )
        for k, is_choice in enumerate(region.kinds.is_choice(own).tolist()):
            if is_choice:
                spreads = 2 * len(own[:, k].unique()) > min(count, len(even[:, k].unique()))
            else:  # n even points leave about 1/n of a range free at each end.
                usual = even[:, k].quantile(0.9) - even[:, k].quantile(0.1)
                spreads = bool(own[:, k].max() - own[:, k].min() >= (0.9 - 2 / count) * usual)
            if not spreads:
                return False
        return True

    def fit(self) -> Self:
        """Learn from the runs, which are in order of arrival.

        Failures that come in a row may share a cause, such as a dropped plate or a broken
        simulator. So a streak counts once at each setting, and not at all if it looks like an
        accident.
        """
        streaks = self._streaks
        worked = (self._yes > 0).cpu().numpy() & (self._count(streaks) == 1)
        kept = [each for each in streaks if len(each) == 1 or worked[each].mean() < _WORKED_SHARE]
        chances = self._fit(kept)
        # A streak that a model of all the runs still expects to succeed lies among good settings.
        explained = [
            each for each in kept if len(each) == 1 or chances[each].median() < TO_TRY * self._usual
        ]
        if len(explained) < len(kept):
            self._fit(explained)
        return self

    def _count(self, streaks: list[list[int]]) -> np.ndarray:
        sites = [site for streak in streaks for site in set(streak)]
        return np.bincount(np.array(sites, int), minlength=len(self._sites))

    def _fit(self, streaks: list[list[int]]) -> Tensor:
        """Fit to these streaks of failed sites, and return the chance at each site."""
        sites, yes = self._sites, self._yes
        self._no = no = yes.new_tensor(self._count(streaks))
        self.is_informative = bool(no.any() and yes.any())
        if not self.is_informative:
            self._usual = 1.0
            return torch.ones_like(yes)
        self._classifier = Classifier(sites, yes, no, self._region)
        chances = self._classifier.chance(sites)
        self._usual = float(chances.dot(yes) / yes.sum())
        return chances

    @torch.no_grad()
    def chance(self, X: Tensor) -> Tensor:
        """At `m x d` settings. A site's own successes can vouch for it, also beside failures."""
        if not self.is_informative or not len(X):
            return torch.ones_like(X[:, 0])
        fit, (found, site) = self._classifier, self._index.find(X)
        (chance,) = in_chunks(lambda chunk: (fit.chance(chunk),), X, len(fit.basis))
        own = (self._yes[site] + chance) / (self._yes[site] + self._no[site] + 1)
        return chance.maximum(own * found)

    def vouched(self, region: Region, X: Tensor) -> Region | None:
        """If the `1 x d` answer is untried and near failures, the sites of `region` that worked."""
        worked = self._sites[(self._yes > 0) & region.contains(self._sites)]
        if not len(worked) or (worked == X).all(-1).any():
            return None
        return region.restricted_to(worked) if self.chance(X) < _TO_TRUST * self._usual else None

    def narrowed(self, region: Region, share: float) -> Region:
        """Where in `region` the chance is `share` of the usual. If nowhere, then all of it."""
        if not self.is_informative:
            return region
        least = share * self._usual
        return region.without(lambda X: self.chance(X) < least, self._sites) or region
