import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from tests.campaign.lab import through_csv

SPACE = bh.Space({"heat": bh.Real(20, 80), "ligand": bh.Choice(["A", "B"])})
KNOWN = {"cost": {"heat": 0.1, "ligand": {"A": 1, "B": 4}}}


def filled(sheet):
    mean = sheet.heat / 10 + sheet.ligand.map({"A": 0, "B": 1, "C": 20})
    noise = np.random.default_rng(sheet.run.iloc[0]).normal(0, 0.1, len(sheet))
    return sheet.assign(y=mean + noise)


def advance(campaign, *sizes):
    sheets = []
    for q in sizes:
        sheets.append(filled(through_csv(campaign.ask(q))))
        campaign.tell(sheets[-1])
    return sheets


@pytest.mark.parametrize("goal", ["optimize", "imspe"])
def test_every_sheet_has_one_heat_and_keeps_the_rules(path, goal):
    space = bh.Space(
        SPACE.inputs | {"a": bh.Real(0, 1)}, [bh.Forbid({"ligand": "B", "heat": (45, None)})]
    )
    bh.Campaign(path, space, goal, per_batch=["heat"], initial_sites=6, replicates=1, seed=0)
    sheets = advance(bh.Campaign(path), 4, 4, 4, 4)
    runs = pd.concat(sheets)
    assert [sheet.heat.nunique() for sheet in sheets] == [1] * 4 and runs.heat.nunique() >= 3
    assert not ((runs.ligand == "B") & (runs.heat >= 45)).any()


@pytest.mark.parametrize(("goal", "size"), [("optimize", 5000), ("imspe", 5000), ("optimize", 30)])
def test_only_candidates_are_asked_for_and_their_names_go_with_them(path, goal, size):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"heat": rng.uniform(20, 80, size), "ligand": rng.choice(["A", "B"], size)}
    )
    table["name"] = [f"Z{k}" for k in range(size)]
    bh.Campaign(path, SPACE, goal, candidates=table.assign(y=0.0), initial_sites=6, seed=0)
    campaign = bh.Campaign(path, candidates=table.assign(y=0.0))
    advance(campaign, 12, 4)
    runs = campaign.to_frame()
    assert (table.set_index("name").heat[runs.name].to_numpy() == runs.heat).all()
    assert campaign.recommend().X[0, 0].item() in table.heat.nlargest(max(10, size // 10)).tolist()
    with pytest.raises(ValueError, match="another table"):
        bh.Campaign(path, candidates=table[1:])


def test_a_known_limit_holds_in_every_run_and_needs_no_measurement(path):
    campaign = bh.Campaign(path, SPACE, known=KNOWN, limits={"cost": (None, 7)}, seed=0)
    advance(campaign, 8, 8)
    runs, best = campaign.to_frame(), campaign.recommend().to_frame().iloc[0]
    assert np.allclose(runs.cost, runs.heat / 10 + np.where(runs.ligand == "A", 1, 4))
    assert runs.cost.max() <= 7 + 1e-6 and "cost_" not in runs
    assert best.ligand == "A" and 59 < best.heat <= 60.0001 and best.p_cost > 0.99
    with pytest.raises(ValueError, match="known output 'cost' rules out all"):
        campaign.change(limits={"cost": (None, 2)})


def test_a_known_objective_finds_the_cheapest_setting_that_is_good_enough(path):
    goal = {"objectives": {"cost": "min"}, "limits": {"y": (5, None)}}
    campaign = bh.Campaign(path, SPACE, known=KNOWN, seed=0, **goal)
    advance(campaign, 8, 8, 8)
    best = campaign.recommend()
    assert best.to_frame().ligand[0] == "A" and 49.5 < best.X[0, 0] < 53
    assert best.mean == pytest.approx(float(best.X[0, 0]) / 10 + 1)
    assert (best.sd, best.noise_sd) == (0, 0)
    predicted = campaign.model("cost").predict({"heat": [20.0, 75], "ligand": ["A", "B"]})
    assert predicted.to_numpy().tolist() == [[3, 0, 0], [11.5, 0, 0]]


def test_a_new_level_is_tried_at_once_and_the_goal_stays(path):
    campaign = bh.Campaign(path, SPACE, maximize=False, seed=0)
    advance(campaign, 8, 4)
    campaign.change(
        bounds=bh.Space({"ligand": bh.Choice(["C", "A", "B"]), "heat": bh.Real(10, 80)})
    )
    before = campaign.to_frame()
    (sheet,) = advance(bh.Campaign(path, SPACE), 4)
    assert "C" in set(sheet.ligand) and set(before.ligand) == {"A", "B"}
    best = campaign.recommend().to_frame().iloc[0]
    assert best.ligand == "A" and best.heat < 20


def test_a_new_input_has_its_old_value_in_all_that_is_stored(path):
    campaign = bh.Campaign(path, SPACE, "optimize", seed=0)
    advance(campaign, 4)
    campaign.correct(1, 9.0)
    waiting, wider = campaign.ask(1), bh.Space({"stir": bh.Real(0, 900)})
    with pytest.raises(ValueError, match="so_far"):
        campaign.change(bounds=wider)
    campaign.change(bounds=wider, so_far={"stir": 300})
    campaign.tell(filled(waiting))
    assert set(campaign.to_frame().stir) == set(campaign.history().stir) == {300}
    assert advance(campaign, 8)[0].stir.nunique() > 1


def test_a_run_that_lacks_one_output_teaches_the_others(path):
    campaign = bh.Campaign(path, SPACE, outputs=["y", "purity"], seed=0)
    sheet = filled(campaign.ask(6)).assign(
        purity=[1, 2, 3, 4, None, None], error=[None] * 5 + ["lost"]
    )
    assert campaign.tell(sheet).pending == (5,)
    assert [len(campaign.model(name).train_targets) for name in ("y", "purity")] == [5, 4]
