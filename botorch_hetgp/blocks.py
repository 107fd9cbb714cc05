"""Runs that share a random effect: their blocks, and the groups of one site in one block."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.modes import cached
from botorch_hetgp.replicates import pool
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Level


def _plain(label: Any) -> Level:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if type(label) in (int, float, bool) else str(label)


def read_labels(given: Any, size: int) -> list[Level]:
    """Check the label of each of `size` runs. Any that is no number is kept as text."""
    if np.ma.is_masked(given):
        given = given.tolist()
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if not isinstance(given, pd.Series):
        values = given.tolist() if isinstance(given, Tensor) else given
        values = values if isinstance(values, np.ndarray) else np.array(values, object)
        if values.shape not in ((size,), (size, 1)):
            raise ValueError(
                f"blocks has shape {values.shape}, but there are {size} runs. Pass a label for "
                "each run, such as runs['day']."
            )
        given = pd.Series(values.ravel())
    if len(given) != size:
        raise ValueError(f"blocks has {len(given)} labels for {size} runs. Pass one for each.")
    if (empty := cells.is_empty(given)).any():
        remedy = "Fill it in. If a run shared its effect with no other, give it a label of its own."
        cells.refuse("blocks", given, empty, "no label", remedy)
    return [_plain(label) for label in given]


def fresh_label(labels: Sequence[Level]) -> int:
    """A whole number that is none of these, and follows any that are whole numbers."""
    taken = {cells.folded(label) for label in labels}
    last = max((int(each) for each in labels if not isinstance(each, str)), default=0)
    return next(k for k in itertools.count(last + 1) if cells.folded(k) not in taken)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The `index` of each run's block among the `labels`, `N`. Some labels may have no run."""

    index: Tensor
    labels: tuple[Level, ...]

    @classmethod
    def of(cls, labels: Sequence[Level], template: Tensor) -> "Blocks":
        """From the label of each run. Those that a spreadsheet would confuse are one block."""
        return cls(template.new_zeros(0).long(), ()).extended(labels)

    def extended(self, labels: Sequence[Level]) -> "Blocks":
        """With further runs."""
        known, places = list(self.labels), {cells.folded(v): k for k, v in enumerate(self.labels)}
        codes = {}
        for label in dict.fromkeys(labels):
            codes[label] = places.setdefault(cells.folded(label), len(known))
            if codes[label] == len(known):
                known.append(label)
        added = self.index.new_tensor([codes[label] for label in labels])
        return Blocks(torch.cat([self.index, added]), tuple(known))


@dataclass(frozen=True, eq=False)
class Groups:
    """The runs of one site in one block, pooled. They are in order of their sites.

    Attributes:
        site: Of each of c groups.
        block: Of each, among the b blocks that have runs.
        used: The place of each of those among the labels, `b`.
        weights: The sum of the weights of each group's runs, `c`.
        means: Their weighted mean, `c`.
        within: Their weighted sum of squares about it, `c`.
        index: The group of each run, `N`.
    """

    site: Tensor
    block: Tensor
    used: Tensor
    weights: Tensor
    means: Tensor
    within: Tensor
    index: Tensor

    @classmethod
    def of(cls, site: Tensor, blocks: Blocks, y: Tensor, weights: Tensor) -> "Groups":
        """From the site, the response and the weight of each run."""
        used, block = blocks.index.unique(return_inverse=True)
        keys, index = (site * len(used) + block).unique(return_inverse=True)
        return cls(keys // len(used), keys % len(used), used, *pool(index, y, weights), index)

    def over(self, site_noise: Tensor) -> "Groups":
        """With each weight divided by the noise of its site."""
        noise = site_noise[self.site]
        return replace(self, weights=self.weights / noise, within=self.within / noise)

    def by_block(self, values: Tensor) -> Tensor:
        """The sums of `c x ...` values, as `b x ...`."""
        zeros = values.new_zeros(len(self.used), *values.shape[1:])
        return zeros.index_put((self.block,), values, accumulate=True)

    def by_site(self, values: Tensor, n: int) -> Tensor:
        """The sums of `c` values, as `n`."""
        return values.new_zeros(n).index_put((self.site,), values, accumulate=True)

    @cached
    def sizes(self) -> Tensor:
        """The number of groups in each block, `b`."""
        return self.block.bincount()

    @cached
    def members(self) -> tuple[Tensor, Tensor]:
        """The groups of each block, padded to `b x m`; and which entries are real."""
        places = torch.arange(int(self.sizes.max()), device=self.block.device)
        real = places < self.sizes.unsqueeze(-1)
        return torch.zeros_like(real).long().masked_scatter(real, self.block.argsort()), real
