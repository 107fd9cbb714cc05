"""What happened early in a study does not mislead it, and what it accepts works to the end."""

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh

HEAT = bh.Space({"heat": bh.Real(20, 80, step=5)})
SQUARE = bh.Space(dict.fromkeys("ab", bh.Real(0, 1)))
LIBRARY = pd.DataFrame({"heat": [20, 30, 50, 50, 50, 80], "name": [*"ABEFGH"]})


def make(campaign, count, **means):
    sheet = campaign.ask(count)
    noise = np.random.default_rng(sheet["run"].tolist()).normal(0, 0.1, count)
    campaign.tell(sheet.assign(**{name: mean(sheet) + noise for name, mean in means.items()}))
    return sheet


@pytest.mark.parametrize(
    ("worked", "failures", "seed"), [(0, 12, 0), (1, 12, 1), (0, 5, 2), (2, 8, 3)]
)
def test_a_simulator_that_was_broken_at_the_start_rules_nothing_out(path, worked, failures, seed):
    space = bh.Space({"heat": bh.Real(20, 80), "solvent": bh.Choice(["good", "poor"])})
    campaign = bh.Campaign(path, space, "optimize", seed=seed)

    def broken(heat, solvent):
        raise OSError("no licence")

    def mended(heat, solvent, seed):
        return np.random.default_rng(seed).normal((solvent == "good") - (heat - 50) ** 2 / 100, 0.1)

    campaign.run(mended, worked, progress=False)
    with pytest.raises(RuntimeError, match="Mend the simulator"):
        campaign.run(broken, 16, max_failures=failures, progress=False)
    campaign.run(mended, 16, progress=False)
    best = campaign.recommend().to_frame().iloc[0]
    assert best["solvent"] == "good" and abs(best["heat"] - 50) < 4


def test_old_failures_that_come_first_in_a_sorted_table_still_count(path):
    runs = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=[*"ab"]).sort_values("a")
    failed = runs["a"] < 0.5
    campaign = bh.Campaign(path, SQUARE, "optimize", seed=0)
    campaign.tell(runs.assign(y=(-runs["a"]).mask(failed), error=np.where(failed, "froze", None)))
    assert campaign.ask(4)["a"].min() > 0.4


def test_a_failed_run_stays_out_of_the_fit_of_its_other_outputs(path):
    campaign = bh.Campaign(path, HEAT, "optimize", limits={"waste": (None, 5)}, seed=0)
    campaign.run(
        lambda heat: {"y": heat, "waste": np.nan if heat == 50 else 1.0}, 7, progress=False
    )
    assert len(campaign.failures()[1]) == 1 and 50 not in campaign.model().train_targets


def old_runs_without_cost(path):
    campaign = bh.Campaign(path, HEAT, outputs=["y", "cost"], seed=0)
    with pytest.warns(UserWarning, match="call accept"):
        campaign.tell(
            pd.DataFrame({"heat": [20, 40, 60], "y": [1.0, 2, 3], "cost": [None, None, 5]})
        )
    return campaign


def test_old_runs_that_lack_an_output_can_be_kept_as_done_and_completed_later(path):
    campaign = old_runs_without_cost(path)
    campaign.accept(campaign.pending())
    assert campaign.pending().empty and campaign.data()[1].flatten().tolist() == [3, 1, 2]
    other = bh.Campaign(path.with_name("other.db"), HEAT, outputs=["y", "cost"])
    assert other.tell(campaign.to_frame().drop(columns="run")).stored == (1, 2, 3)
    assert campaign.tell({"run": 1, "cost": 4.0}).updated == (1,)
    assert campaign.data("cost")[1].flatten().tolist() == [5, 4]
    with pytest.raises(ValueError, match="no result to accept"):
        campaign.accept(campaign.ask(1))


def test_cancelling_a_run_with_a_result_warns_and_can_be_undone(path):
    campaign = old_runs_without_cost(path)
    with pytest.warns(UserWarning, match=r"To keep it, call accept\(1\)"):
        campaign.cancel(1)
    campaign.accept(1)
    assert 1.0 in campaign.data()[1]


def test_candidates_with_equal_settings_take_turns_and_are_all_named(path):
    with pytest.warns(UserWarning, match="rows 2, 3 and 4 share their settings"):
        campaign = bh.Campaign(path, HEAT, "optimize", candidates=LIBRARY, seed=0)
    for _ in range(3):
        make(campaign, 6, y=lambda sheet: -abs(sheet["heat"] - 50) / 10)
    counts = campaign.to_frame()["name"].value_counts()[[*"EFG"]]
    assert counts.max() - counts.min() <= 1
    assert "it has name = E; or name = F; or name = G." in campaign.status().answer


@pytest.mark.parametrize("how", ["correct", "tell"])
def test_a_run_that_moves_to_another_candidate_gets_its_name(path, how):
    campaign = bh.Campaign(path, HEAT, candidates=LIBRARY.drop([3, 4]), seed=0)
    sheet = campaign.ask(1).assign(y=1.0)
    heat, name = (80, "H") if sheet["heat"][0] < 80 else (20, "A")
    campaign.tell(sheet.assign(heat=heat) if how == "tell" else sheet)
    campaign.correct(1, {"heat": heat})
    assert campaign.to_frame()["name"].tolist() == [name]
    with pytest.warns(UserWarning, match="its setting is that of the candidate"):
        campaign.correct(1, {"name": "B"})


@pytest.mark.parametrize(
    "option", [{"limits": {"new": (None, 1)}}, {"objectives": {"y": "max", "new": "min"}}]
)
def test_a_study_goes_on_through_the_first_results_of_a_new_output(path, option):
    campaign = bh.Campaign(path, HEAT, "optimize", seed=0)
    make(campaign, 8, y=lambda sheet: sheet["heat"] / 10)
    campaign.change(outputs=["new"], **option)
    for _ in range(2):
        status = campaign.status(stop_within=0.5)
        assert status.figures["answer"] is None and "'new'" in status.advice
        make(campaign, 1, y=lambda sheet: sheet["heat"] / 10, new=lambda sheet: sheet["heat"] / 50)
    make(campaign, 4, y=lambda sheet: sheet["heat"] / 10, new=lambda sheet: sheet["heat"] / 50)
    assert campaign.status().figures["answer"] and len(campaign.replay(2)) == 2


@pytest.mark.parametrize("name", ["run", "error", "status", "issued"])
def test_a_block_may_be_named_like_one_of_our_columns(path, name):
    campaign = bh.Campaign(path, HEAT, "optimize", block=name, seed=0)
    sheet = campaign.ask(4)
    assert campaign.tell(sheet.assign(y=sheet["heat"])).stored == (1, 2, 3, 4)
    assert campaign.to_frame()[name].tolist() == [1] * 4 and f"{name}_" in campaign.to_frame()


def test_a_known_output_works_beyond_the_limit_of_exact_algebra(path):
    rng = np.random.default_rng(0)
    options = {"known": {"cost": {"a": 1}}, "limits": {"cost": (None, 0.3)}}
    campaign = bh.Campaign(path, SQUARE, seed=0, **options)
    runs = pd.DataFrame(rng.random((10_100, 2)), columns=["a", "b"])
    campaign.tell(runs.assign(y=rng.normal(-10 * ((runs - 0.4) ** 2).sum(axis=1), 0.2)))
    assert campaign.recommend().X[0].tolist() == pytest.approx([0.3, 0.4], abs=0.05)


def test_a_known_objective_can_be_confirmed(path):
    options = {"known": {"cost": {"heat": 2}}, "objectives": {"cost": "min"}}
    campaign = bh.Campaign(path, HEAT, limits={"y": (4.2, None)}, seed=0, **options)
    make(campaign, 16, y=lambda sheet: sheet["heat"] / 10)
    campaign.tell(campaign.confirm(3).assign(y=[4.4, 4.5, 4.6]))
    best = campaign.recommend()
    assert best.is_confirmed and (best.confirmed.runs, best.confirmed.mean) == (3, 90)
