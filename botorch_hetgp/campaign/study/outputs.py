"""The values of one output over a campaign's runs."""

import itertools
from collections.abc import Sequence

import pandas as pd
from torch import Tensor

from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.blocks import labels_of
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import read_numbers


def check_scale(study: Study, output: str, runs: Sequence[Run]) -> None:
    """Refuse values that the output's `response` cannot give."""
    response = study.response(output)
    values = {run.id: run.told[output] for run in runs if output in run.told}
    if not response.transformed:
        return
    y = study.reader.template.new_tensor([float(value) for value in values.values()])
    if faulty := list(itertools.compress(values, response.outside(y).tolist())):
        raise ValueError(
            f"{output!r} is {values[faulty[0]]} in {cells.listing('run', faulty)}, which "
            f"response={response.name!r} cannot model. Correct the value, or call "
            "change(response=...)."
        )


def check_results(study: Study, runs: Sequence[Run]) -> None:
    """Refuse results that no model of the campaign could take."""
    for output in study.outputs:
        check_scale(study, output, runs)
    labels_of(study, [run for run in runs if run.told.keys() & set(study.outputs)])


def with_output(study: Study, runs: Sequence[Run], output: str) -> list[Run]:
    """Those that count in the fit of an output. A run that awaits another output does too."""
    needed = study.outputs if output in study.known else [output]
    counted = having(runs, "done") + having(runs, "pending")
    return [run for run in counted if any(name in run.told for name in needed)]


def read_output(study: Study, output: str, runs: Sequence[Run]) -> tuple[Tensor, Tensor]:
    """The `N x d` settings and `N x 1` values of those runs that have it. Any column may serve."""
    kept = with_output(study, runs, output)
    X = study.settings(kept)
    if output in study.known:
        return X, study.known[output](X).unsqueeze(-1)
    if not kept and output not in study.outputs:
        told = (name for run in runs for name in run.told)
        known = [*dict.fromkeys([*study.outputs, *study.known, *told])]
        raise ValueError(f"No run has a value of {output!r}. Pass one of {known}.")
    column = pd.Series([run.told[output] for run in kept], [run.id for run in kept], name=output)
    return X, X.new_tensor(read_numbers("The campaign", column)).view(-1, 1)


def measured(study: Study, output: str, runs: Sequence[Run]) -> tuple[Tensor, Tensor]:
    """`read_output`, if a model can be fitted to it."""
    X, Y = read_output(study, output, runs)
    if not len(X):
        raise ValueError(f"No run that is done has a value of {output!r}. Tell some results first.")
    check_scale(study, output, with_output(study, runs, output))
    return X, Y


def read_together(
    study: Study, outputs: Sequence[str], runs: Sequence[Run]
) -> tuple[Tensor, Tensor]:
    """The `N x d` settings and `N x m` values of those runs that have all these outputs."""
    kept = [run for run in with_output(study, runs, outputs[0]) if run.told.keys() >= set(outputs)]
    X = study.settings(kept)
    values = [[float(run.told[name]) for name in outputs] for run in kept]
    return X, X.new_tensor(values).view(len(X), len(outputs))
