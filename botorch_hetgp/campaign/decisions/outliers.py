"""Check a campaign's results for typos."""

import sqlite3
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from botorch_hetgp.alerts import warn
from botorch_hetgp.analysis.suspects import Suspect, candidates, find_suspects
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.store.file import Store
from botorch_hetgp.campaign.store.records import Run, count_sites
from botorch_hetgp.campaign.study.outputs import with_output
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.remedies import either, to_call
from botorch_hetgp.tables.frames import side_by_side

# A run that was judged is judged again once the results have grown by this factor.
_GROWTH = 1.5


class Finding(NamedTuple):
    """A run whose value of an output looks wrong."""

    run: Run
    output: str
    suspect: Suspect

    def __str__(self) -> str:
        return (
            f"Run {self.run.id} has {self.output} = {self.run.told[self.output]:.6g}, but the "
            f"other runs predict {self.suspect.predicted:.4g} ± {self.suspect.sd:.2g}. It still "
            f"counts. If it is wrong, {to_call('correct', self.run.id, {})} or "
            f"{either(f'discard({self.run.id})', to_call('discard', self.run.id))}."
        )


def findings(fits: CampaignFits) -> list[Finding]:
    """In every output that has a model of its own."""
    found = []
    for output in fits.study.separate:
        if count_sites(measured := with_output(fits.study, fits.runs, output)) > 1:
            suspects = find_suspects(fits.model(output))
            found += [Finding(measured[each.row], output, each) for each in suspects]
    return found


def table_of(study: Study, found: list[Finding]) -> pd.DataFrame:
    """As `Campaign.suspects` gives it."""
    runs = [each.run for each in found]
    table = study.space.to_frame(study.settings(runs))
    table.insert(0, study.own_columns["run"], pd.Series([run.id for run in runs], dtype="int64"))
    values = pd.Series([each.run.told[each.output] for each in found], dtype=float)
    columns = {"output": pd.Series([each.output for each in found], dtype=object), "value": values}
    for name in ("predicted", "sd", "sds"):
        columns[name] = pd.Series([getattr(each.suspect, name) for each in found], dtype=float)
    return side_by_side(table, columns)


class OutlierCheck:
    """Warns of each suspect value once. The file remembers that, if it can be written."""

    def __init__(self, store: Store) -> None:
        self._store = store
        # For each id, output and value, the number of results at which it is to be judged again.
        self._due: dict[tuple[int, str, float], float] = {}

    def _new_findings(self, fits: CampaignFits, output: str) -> list[Finding]:
        model, measured = fits.model(output), with_output(fits.study, fits.runs, output)
        keys = [(run.id, output, run.told[output]) for run in measured]
        cleared = {
            row
            for row, (run, key) in enumerate(zip(measured, keys))
            if run.marks.get(f"suspect {output}") == key[2] or self._due.get(key, 0) > len(keys)
        }
        if not (fresh := set(candidates(model)) - cleared):
            return []
        self._due |= {keys[row]: _GROWTH * len(keys) for row in fresh}
        found = find_suspects(model, cleared)
        self._due |= {keys[each.row]: float("inf") for each in found}
        return [Finding(measured[each.row], output, each) for each in found]

    def warn(self, fits: CampaignFits) -> None:
        """Of the outputs on which the campaign's choices depend."""
        study = fits.study
        checked = [name for name in study.separate if name in study.sought]
        for output in checked if checked and fits.trusts_model() else ():
            for finding in self._new_findings(fits, output):
                with (
                    suppress(sqlite3.OperationalError, RuntimeError, PermissionError),
                    self._store.transaction(write=True) as records,
                ):
                    records.mark(finding.run, **{f"suspect {output}": finding.run.told[output]})
                warn(str(finding))
