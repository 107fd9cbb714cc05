"""What a model tells its user of its blocks."""

import pandas as pd
import torch

from botorch_hetgp.alerts import warn
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.runs import Runs


class BlockWarning(UserWarning):
    """The runs cannot tell the effect of their blocks from something else."""


def warn_if_confounded(runs: Runs, names: tuple[str, ...]) -> None:
    """`names` are those of the inputs."""
    if runs.blocks is None:
        return
    used, block = runs.blocks.index.unique(return_inverse=True)
    one = runs.X.new_zeros(len(used), len(names)).index_put((block,), runs.X)
    steady = (one[block] == runs.X).all(0).tolist()
    tied = [n for k, n in enumerate(names) if steady[k] and len(one[:, k].unique()) == len(used)]
    if len(used) == 1:
        message = (
            "All runs are in one block, so its offset cannot be told from the mean, and the "
            "intervals allow for it only by a guess. Make some runs in a second block."
        )
    elif len(used) == len(block):
        message = (
            "Every run is in a block of its own, so blocks cannot be told from noise. Only their "
            "sum means anything. Give runs that share an effect one label, or leave out blocks."
        )
    elif tied:
        message = (
            f"Each block has its own value of {tied[0]!r}, so the effect of that input cannot be "
            "told from the blocks', and its intervals may be too narrow. Repeat a value in a "
            "second block, or vary it within one."
        )
    else:
        return
    warn(message, BlockWarning)


@torch.no_grad()
def effects_table(algebra: Algebra) -> pd.DataFrame:
    """As `block_effects` gives it."""
    if (blocks := algebra.runs.blocks) is None or algebra.effects is None:
        raise ValueError("The model has no blocks. Build it with blocks=, a label for each run.")
    used, runs = blocks.index.unique(return_counts=True)
    effect, variance = algebra.effects.offset_moments()
    labels = [blocks.labels[k] for k in used.tolist()]
    columns = {"effect": effect, "sd": variance.sqrt(), "runs": runs}
    return pd.DataFrame({"block": labels} | {n: v.cpu().numpy() for n, v in columns.items()})


def describe_blocks(algebra: Algebra) -> dict[str, str]:
    """Rows for the summary."""
    law, blocks = algebra.kriging.shared, algebra.runs.blocks
    if law is None or blocks is None:
        return {}
    share = float(law.variance / (law.variance + algebra.pooled.run_variance.mean()))
    sizes = f"offset {law.offset**0.5:.3g}"
    sizes += "" if law.kernel is None else f", smooth deviation {law.deviation**0.5:.3g}"
    count = len(blocks.index.unique())
    return {
        "blocks": f"{count}, which explain {share:.0%} of the variance of a run",
        "block sd": sizes,
    }
