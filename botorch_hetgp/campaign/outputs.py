"""The values of one output over a campaign's runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_hetgp import cells
from botorch_hetgp.campaign.records import Run
from botorch_hetgp.campaign.study import Study


def check_scale(study: Study, output: str, runs: Sequence[Run]) -> None:
    """Refuse values that the output's `response` cannot give."""
    response = study.model_options(output)["response"]
    values = {run.id: run.told[output] for run in runs if output in run.told}
    if response != "identity" and (
        faulty := [
            n for n, y in values.items() if float(y) < 0 or (float(y), response) == (0, "log")
        ]
    ):
        raise ValueError(
            f"{output!r} is {values[faulty[0]]} in {cells.listing('run', faulty)}, which "
            f"response={response!r} cannot model. Correct the value, or call change(response=...)."
        )


def read_output(study: Study, output: str, runs: Sequence[Run]) -> tuple[Tensor, Tensor]:
    """The `N x d` settings and `N x 1` values of those runs that have it."""
    runs = [run for run in runs if output in run.told]
    column = pd.Series([run.told[output] for run in runs], [run.id for run in runs], name=output)
    values = cells.read_numbers("The campaign", column) if runs else np.empty(0)
    X = study.settings(runs)
    return X, X.new_tensor(values).view(-1, 1)


def measured(study: Study, output: str, done: Sequence[Run]) -> tuple[Tensor, Tensor]:
    """`read_output`, if a model can be fitted to it."""
    X, Y = read_output(study, output, done)
    if not len(X):
        known = sorted({name for run in done for name in run.told})
        remedy = f"Those have {known}." if done else "Tell it some results first."
        raise ValueError(f"No run that is done has a value of {output!r}. {remedy}")
    check_scale(study, output, done)
    return X, Y
