"""Ranges and rules on dates and durations keep their unit and their zone."""

import pandas as pd
import pytest

import botorch_hetgp as bh

WAITS = "[inputs.wait]\nlow = '1 h'\nhigh = '5 h'\n[inputs.acid]\nlevels = ['a', 'b']\n"
STARTS = "[inputs.start]\nlow = 2025-03-03T08:00:00\nhigh = 2025-03-03T17:00:00\nzone = '{}'\n"


def campaign_of(folder, text):
    (path := folder / "study.toml").write_text(f"{text}\n[goal]\nseed = 0\n")
    return bh.Campaign.from_toml(path)


@pytest.mark.parametrize("end", ["low", "high"])
def test_a_forbidden_range_of_durations_bars_that_range_alone_also_after_a_change(tmp_path, end):
    campaign = campaign_of(tmp_path, f"{WAITS}[[forbid]]\nacid = ['a']\nwait = {{ {end} = '3 h' }}")
    campaign.change(bounds=bh.Space({"acid": bh.Choice(["a"])}))
    is_long = bh.Campaign(tmp_path / "study.db").ask(12)["wait"] > pd.Timedelta("3h")
    assert is_long.tolist() == [end == "high"] * 12


def test_a_sum_of_durations_is_limited_in_the_unit_that_is_written(tmp_path):
    campaign = campaign_of(
        tmp_path, f"{WAITS}[[linear]]\ncoefficients = {{ wait = 2 }}\nhigh = '5 h'"
    )
    assert pd.Timedelta("2h") < campaign.ask(12)["wait"].max() <= pd.Timedelta("2.5h")


def test_a_bare_number_in_a_forbidden_range_of_durations_is_refused(tmp_path):
    with pytest.raises(ValueError, match="bare number for 'wait', which is a duration"):
        campaign_of(tmp_path, f"{WAITS}[[forbid]]\nwait = {{ low = 3 }}")


def test_a_decimal_comma_in_a_duration_is_a_decimal_mark(tmp_path):
    campaign = campaign_of(tmp_path, WAITS.replace("5 h", "1,5 h"))
    assert campaign.space.inputs["wait"].high == 5400


@pytest.mark.parametrize(("zone", "hours"), [("America/New_York", 13), ("UTC+2", 6)])
def test_the_local_times_of_a_range_are_in_its_zone(tmp_path, zone, hours):
    start = campaign_of(tmp_path, STARTS.format(zone)).space.inputs["start"]
    assert start.low == pd.Timestamp(2025, 3, 3, hours, tz="UTC").timestamp()


@pytest.mark.parametrize(
    "rule",
    [
        "[[forbid]]\nstart = { low = 2025-03-03T12:00:00 }",
        "[[linear]]\ncoefficients = { start = 1 }\nhigh = 2025-03-03T12:00:00",
    ],
)
def test_the_local_times_of_a_rule_are_in_the_inputs_zone(tmp_path, rule):
    hours = campaign_of(tmp_path, STARTS.format("America/New_York") + rule).ask(16)["start"].dt.hour
    assert (hours.min(), hours.max()) == (8, 11)


def test_the_local_times_of_a_change_are_in_the_inputs_zone(tmp_path):
    campaign = campaign_of(tmp_path, STARTS.format("America/New_York"))
    morning = bh.Real(pd.Timestamp("2025-03-03 09:00"), pd.Timestamp("2025-03-03 11:00"))
    campaign.change(bounds=bh.Space({"start": morning}))
    assert set(campaign.ask(8)["start"].dt.hour) == {9, 10}


def test_an_unknown_zone_is_refused():
    with pytest.raises(ValueError, match="zone is 'Mars/Olympus'"):
        bh.Real(pd.Timestamp("2025-01-01"), pd.Timestamp("2026-01-01"), zone="Mars/Olympus")
