"""What a change leaves out stays, and no run that it forbids is handed out."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

import botorch_hetgp as bh

SOLVENTS = ["water", "oil", "ether"]
HEAT = bh.Space({"heat": bh.Real(20, 80, step=5)})


def results(sheet):
    noise = np.random.default_rng(sheet["run"].tolist()).normal(0, 0.1, (2, len(sheet)))
    return sheet.assign(a=sheet["heat"] / 2 + noise[0], b=sheet["heat"] / 10 + noise[1])


class Changes(RuleBasedStateMachine):
    """A campaign, beside a plain record of what its user has asked for."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "study.db"
        inputs = {"heat": bh.Real(20, 80, step=5), "solvent": bh.Choice(SOLVENTS[:2])}
        self.aims, self.responses = (
            {"a": 30.0, "b": "min"},
            {"a": "between(0, 100)", "b": "identity"},
        )
        self.first = {"bounds": bh.Space(inputs), "objectives": self.aims, "outputs": ["a", "b"]}
        self.first |= {"response": bh.Between(0, 100), "warp": False, "initial_sites": 4, "seed": 0}
        self.campaign = bh.Campaign(self.path, **self.first)
        self.campaign.tell(results(self.campaign.ask(4)))
        self.range, self.step, self.warps = (20, 80), 5, {"a": False, "b": False}
        self.levels = self.known_levels = SOLVENTS[:2]
        self.too_hot = {}

    def teardown(self):
        self.folder.cleanup()

    def change(self, **options):
        with warnings.catch_warnings(action="ignore"):
            self.campaign.change(**options)

    @rule(ends=st.sampled_from([(20, 60), (30, 100)]), step=st.sampled_from([None, None, 1, 10]))
    def change_the_range(self, ends, step):
        self.change(bounds=bh.Space({"heat": bh.Real(*ends, step=step)}))
        self.range, self.step, self.levels = ends, step or self.step, self.known_levels

    @rule(levels=st.sampled_from([SOLVENTS, SOLVENTS[:1], SOLVENTS[1:]]))
    def change_the_levels(self, levels):
        self.change(bounds=bh.Space({"solvent": bh.Choice(levels)}))
        self.known_levels = list(dict.fromkeys(self.known_levels + levels))
        self.range, self.levels = (20, 80), levels

    @rule(level=st.sampled_from(SOLVENTS), heat=st.sampled_from([45, 55]))
    def forbid(self, level, heat):
        inputs = {"heat": bh.Real(20, 80), "solvent": bh.Choice(SOLVENTS)}
        self.change(
            bounds=bh.Space(inputs, [bh.Forbid({"solvent": [level], "heat": (heat, None)})])
        )
        self.too_hot[level] = min(heat, self.too_hot.get(level, heat))
        self.range, self.levels, self.known_levels = (20, 80), SOLVENTS, SOLVENTS

    @rule(name=st.sampled_from("ab"))
    def keep_one_objective(self, name):
        self.change(objective=name)
        direction = "min" if next(iter(self.aims.values())) == "min" else "max"
        self.aims = {name: self.aims.get(name, direction)}

    @rule(maximize=st.booleans())
    def turn_round(self, maximize):
        self.change(maximize=maximize)
        self.aims = self.aims | {next(iter(self.aims)): "max" if maximize else "min"}

    @rule(aims=st.sampled_from([{"b": 4.0}, {"b": "max", "a": 20.0}]))
    def change_the_objectives(self, aims):
        self.change(objectives=aims)
        self.aims = aims

    @rule(name=st.sampled_from("ab"), alone=st.booleans())
    def change_a_model(self, name, alone):
        self.change(response="log" if alone else {name: "sqrt"}, warp={name: True})
        self.responses = self.responses | (
            {next(iter(self.aims)): "log"} if alone else {name: "sqrt"}
        )
        self.warps = self.warps | {name: True}

    @rule(as_at_first=st.booleans())
    def reopen(self, as_at_first):
        self.campaign = bh.Campaign(self.path, **self.first if as_at_first else {})

    @rule()
    def ask_and_tell(self):
        with warnings.catch_warnings(action="ignore"):
            sheet = self.campaign.ask(3)
        assert sheet["heat"].between(*self.range).all() and set(sheet["solvent"]) <= {*self.levels}
        assert (sheet["heat"] % self.step == 0).all()
        assert (sheet["heat"] < sheet["solvent"].map(self.too_hot).fillna(np.inf)).all()
        self.campaign.tell(results(sheet))

    @invariant()
    def all_is_as_it_was_asked_for(self):
        space, study = self.campaign.space, self.campaign._session.study
        assert space.inputs["heat"] == bh.Real(*self.range, step=self.step)
        assert set(space.inputs["solvent"].levels) == set(self.levels)
        for level in set(self.levels) & set(self.too_hot):
            assert (
                bh.Forbid({"solvent": [level], "heat": (self.too_hot[level], None)})
                in space.constraints
            )
        assert [*study.options.aims.items()] == [*self.aims.items()]
        for name in "ab":
            options = study.model_options(name)
            assert (options["response"], options["warp"]) == (
                self.responses[name],
                self.warps[name],
            )


TestChanges = Changes.TestCase
TestChanges.settings = settings(max_examples=20, stateful_step_count=12)


def test_a_response_goes_on_guarding_its_own_output(path):
    campaign = bh.Campaign(path, HEAT, objective="a", outputs=["b"], response=bh.Between(0, 100))
    campaign.change(objective="b", outputs=["a"])
    assert campaign.tell({"heat": 50.0, "a": 60.0, "b": 120.0}).stored == (1,)
    with pytest.raises(ValueError, match="'a' is 690"):
        campaign.tell({"heat": 50.0, "a": 690.0, "b": 20.0})


def test_a_box_keeps_the_step_and_a_new_step_keeps_the_scale(path):
    campaign = bh.Campaign(path, bh.Space({"dose": bh.Real(1, 100, log=True)}))
    campaign.change(bounds=bh.Space({"dose": bh.Real(2, 50, step=2)}))
    campaign.change(bounds=[[3.0], [21.0]])
    assert campaign.space.inputs["dose"] == bh.Real(4, 20, step=2, log=True)


def test_a_resumed_run_makes_no_setting_that_was_forbidden_meanwhile(path):
    campaign, made = bh.Campaign(path, HEAT, "optimize", seed=0), []

    def hangs_when_hot(heat):
        if heat >= 65:
            raise KeyboardInterrupt
        return heat

    with pytest.raises(KeyboardInterrupt):
        campaign.run(hangs_when_hot, 8, progress=False)
    (hot,) = campaign.pending()["run"]
    campaign.change(bounds=bh.Space(HEAT.inputs, [bh.Forbid({"heat": (65, None)})]))
    campaign.run(lambda heat: made.append(heat) or heat, 9, progress=False)
    assert max(made) < 65 and campaign.to_frame()["status"][hot - 1] == "cancelled"


def test_a_change_warns_of_runs_on_a_sheet_that_it_forbids(path):
    campaign = bh.Campaign(path, HEAT, "optimize", seed=0)
    sheet = campaign.ask(8)
    hottest = sheet.loc[sheet["heat"].idxmax()]
    with pytest.warns(UserWarning, match=f"have run {hottest['run']:.0f}, which the new"):
        campaign.change(bounds=bh.Space({"heat": bh.Real(20, hottest["heat"] - 5)}))
    assert len(campaign.pending()) == 8


def test_a_change_takes_its_candidates_from_a_file(path):
    pd.DataFrame({"heat": [25, 40], "name": ["p", "q"]}).to_csv(path.with_suffix(".csv"))
    campaign = bh.Campaign(path, HEAT, seed=0)
    campaign.change(candidates=path.with_suffix(".csv"))
    assert set(campaign.ask(4)["name"]) == {"p", "q"}
