"""What the runs of a block share: an offset, and perhaps a smooth deviation."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from botorch_hetgp.fitting.components.base import Component, Declared, State
from botorch_hetgp.fitting.components.covariance import kernel_of
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.terms import NOISE
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.block_law import BlockLaw

# A block's effect is expected to have half the variance at which the noise starts. The prior is so
# wide that it decides only where one or two blocks say nothing.
_SHARE, _WIDE = 0.5, 9.0

# The curvature in the log of a variance grows by about one for this many blocks.
_BLOCKS_PER_CURVATURE = 4


def _variance(data: SiteData) -> Variable:
    assert data.groups is not None
    start = NOISE.default(data).start + math.log(_SHARE)
    step = 1 / math.sqrt(1 + len(data.groups.used) / _BLOCKS_PER_CURVATURE)
    return Variable(start, step, math.log(data.floor) - 2, data.log_variance + 7, start, _WIDE)


def _reach(data: SiteData) -> Variable:
    """Of the deviation: its lengthscales, as a share of the sides of the box."""
    usual = np.log([math.sqrt(len(data.width)) / 2])
    return Variable(usual, 2 * data.step, usual - 4, usual + 4, usual, 1.0)


def _idle(declared: Declared, data: SiteData) -> Variable:
    return Variable(declared.default(data).start, 0.0)


_OFFSET = Declared("block_variance", _variance, shown=False)
_DEVIATION = (
    Declared("deviation_variance", _variance, shown=False),
    Declared("deviation_reach", _reach, shown=False),
)


class Shared(Component):
    """For runs without blocks, which share nothing."""

    child = "block_module"

    def frame(self, template: Tensor) -> State:
        """The entries of a state that say which variant was fitted."""
        return {}

    def law(self, state: State) -> BlockLaw | None:
        """The one that a state describes, differentiably."""
        return None


class SharedInBlocks(Shared):
    """Unless it `deviates`, a fit leaves the deviation's hyperparameters idle."""

    def __init__(self, deviates: bool = False) -> None:
        super().__init__()
        self.deviates = deviates
        idle = (replace(each, default=partial(_idle, each)) for each in _DEVIATION)
        self.declared = (_OFFSET, *(_DEVIATION if deviates else idle))

    def frame(self, template: Tensor) -> State:
        return {"deviates": template.new_full((), self.deviates)}

    def law(self, state: State) -> BlockLaw:
        return block_law(state, bool(state["deviates"]))


def block_law(state: State, deviates: bool) -> BlockLaw:
    """With or without the deviation."""
    if not deviates:
        return BlockLaw(state["block_variance"])
    own = state | {"own": state["deviation_reach"] * state["span"].diff(dim=0)[0]}
    kernel = kernel_of(own, FAMILIES["matern52"], "own", warped=False)
    return BlockLaw(state["block_variance"], state["deviation_variance"], kernel)
