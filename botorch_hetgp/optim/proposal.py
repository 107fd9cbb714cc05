"""What the optimisers return."""

from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from botorch_hetgp.space.reader import Reader


@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """The runs to make next.

    Attributes:
        X: `q x d` settings, in the user's units. A replicate equals its site bit for bit.
        is_replicate: Whether each row equals a site, a pending run or an earlier row, `q`.
        value: The criterion at `X`, given the pending runs.
        path: From `optimize_lookahead`: the settings of the winning path in order, of which `X` is
            the first.
        curve: From `optimize_batch`, when it backtracks: the IMSPE after the batch, with 0, 1, 2,
            ... merges.
        merges: How many of those merges `X` has.
        reader: Labels the settings.
    """

    X: Tensor
    is_replicate: Tensor
    value: Tensor
    path: Tensor | None = None
    curve: Tensor | None = None
    merges: int = 0
    reader: Reader | None = None

    @property
    def frame(self) -> pd.DataFrame:
        """`X` as a new table, with the names of the inputs, and levels by name."""
        return (self.reader or Reader(self.X)).frame(self.X)

    def __repr__(self) -> str:
        q, repeats = len(self.X), int(self.is_replicate.sum())
        rows = [
            f"  {'replicate' if repeat else 'new':<11}{x}"
            for x, repeat in zip(
                (self.reader or Reader(self.X)).describe(self.X), self.is_replicate.tolist()
            )
        ]
        title = f"Proposal: {q - repeats} new, {repeats} repeated, value {float(self.value):.4g}"
        return "\n".join([title, *(rows if q <= 30 else [*rows[:30], f"  and {q - 30} more"])])
