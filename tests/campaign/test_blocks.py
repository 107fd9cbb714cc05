import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from tests.campaign.lab import through_csv
from tests.campaign.test_sureness import SPACE, filled, mean, simulate


def test_each_sheet_is_a_day_that_the_user_may_rename(path):
    campaign, offsets = bh.Campaign(path, SPACE, "optimize", block="day", seed=0), [9, -9, 5, -5]
    for day, offset in enumerate(offsets, 1):
        sheet = filled(through_csv(campaign.ask(8)))
        assert set(sheet.day) == {min(day, 3)}
        campaign.tell(sheet.assign(y=sheet.y + offset, day="Monday" if day == 3 else sheet.day))
    effects = bh.Campaign(path).model().block_effects()
    assert effects.block.tolist() == [1, 2, "Monday", 3]
    assert np.std(effects.effect - offsets) < 1
    assert mean(*campaign.recommend().X[0]) > 79
    campaign.tell(filled(campaign.confirm(6)).eval("y = y + 9"))
    assert campaign.recommend().confirmed.low < 80


def test_old_runs_bring_their_own_labels(path):
    campaign = bh.Campaign(path, SPACE, block="day")
    old = pd.DataFrame({"a": [0.1, 0.5, 0.9], "b": 0.5, "y": [1.0, 2.0, 3.0]})
    for told in ([old], [old[["a", "b"]], old.y]):
        with pytest.raises(ValueError, match="no 'day' for runs 1, 2 and 3"):
            campaign.tell(*told)
    campaign.tell(old.assign(Day=["x", "x", 7]))
    campaign.tell(old[["a", "b"]].assign(day=7.0), old.y + 1)
    assert campaign.model().block_effects().runs.tolist() == [2, 4]
    campaign.correct(1, {"day": 7})
    assert sorted(campaign.model().block_effects().runs) == [1, 5]
    with pytest.raises(ValueError, match="also an input"):
        campaign.change(block="a")


def test_groups_of_runs_share_a_seed_but_never_at_one_setting(path):
    campaign = bh.Campaign(path, SPACE, "optimize", block="seed", seed=0)
    campaign.run(lambda a, b: mean(a, b) + random.gauss(0, 5), 28)
    runs = campaign.to_frame()
    assert len(runs) == 28 and runs.seed[:8].nunique() == 1 and runs.seed.nunique() >= 4
    assert not runs.duplicated(["a", "b", "seed"]).any()
    assert (runs.y - mean(runs.a, runs.b)).groupby(runs.seed).std().max() < 1e-9
    assert mean(*campaign.recommend().X[0]) > 79.8
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="parameter named seed"):
        campaign.run(lambda a, b: 0.0, 30, pool)


def test_the_seed_in_the_table_repeats_a_run(path):
    campaign = bh.Campaign(path, SPACE, seed=0)
    campaign.run(simulate, 5)
    runs = campaign.to_frame()
    assert runs.y.tolist() == [simulate(*row) for row in zip(runs.a, runs.b, runs.seed)]
