"""No study stops on a model's word alone."""

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh

HEAT = bh.Real(20, 80)


def test_runs_that_agree_by_luck_do_not_stop_a_choice_among_policies(path):
    costs = {"A": 3400, "B": 3400, "C": 3000, "D": 3400, "E": 3400}
    space = bh.Space({"policy": bh.Choice(list(costs))})
    campaign = bh.Campaign(path, space, objective="cost", maximize=False, seed=6)

    def simulate(policy, seed):
        return np.random.default_rng(seed).normal(costs[policy], 800)

    campaign.run(simulate, 12, stop_within=1e6, progress=False)
    assert "of the 3 runs that show its scatter" in campaign.status(1e6).advice
    campaign.run(simulate, 40, stop_within=1e6, progress=False)
    assert campaign.to_frame()["policy"].value_counts().tolist() == [3] * 5


@pytest.mark.parametrize("goal", ["optimize", "imspe"])
def test_a_level_that_was_never_tried_is_named_and_then_run(path, goal):
    space = bh.Space({"heat": HEAT, "ligand": bh.Choice(["a", "b", "new"])})
    campaign, rng = (
        bh.Campaign(path, space, goal, initial_sites=8, seed=1),
        np.random.default_rng(1),
    )

    def simulate(heat, ligand):
        return 2 * (ligand == "new") - (heat - 50) ** 2 / 100 + rng.normal(0, 0.1, np.shape(heat))

    old = pd.DataFrame({"heat": np.linspace(20, 80, 24), "ligand": ["a", "b"] * 12})
    campaign.tell(old.assign(y=simulate(old["heat"], old["ligand"])))
    status = campaign.status(1e6)
    assert (
        status.advice == "Go on: ligand = new has never been tried."
        and not status.figures["enough"]
    )
    campaign.run(simulate, 40, stop_within=1e6, progress=False)
    assert campaign.to_frame()["ligand"].tolist()[24:] == ["new"]


def test_a_level_that_the_rules_forbid_is_not_waited_for(path):
    inputs = {"heat": HEAT, "ligand": bh.Choice(["a", "b", "c"])}
    space = bh.Space(inputs, constraints=[bh.Forbid({"ligand": ["c"]})])
    campaign = bh.Campaign(path, space, "optimize", seed=0)
    campaign.run(lambda heat, ligand: heat, 40, stop_within=1e6, progress=False)
    assert len(campaign.to_frame()) == 20


@pytest.mark.parametrize("seed", range(2))
def test_a_study_that_run_has_stopped_is_finished_for_a_later_status(path, seed):
    def simulate(heat, seed):
        return np.random.default_rng(seed).normal(-((heat - 50) ** 2) / 100, 1.0)

    campaign = bh.Campaign(path, bh.Space({"heat": HEAT}), "optimize", seed=seed)
    campaign.run(simulate, 60, stop_within=0.6, progress=False)
    assert 10 <= len(campaign.to_frame()) < 60
    assert bh.Campaign(path).status(0.6).advice.endswith("You can stop: at most 0.6 is left.")
