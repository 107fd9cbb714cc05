"""Dates and durations in text. The standard library's own objects are the oracle."""

from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_hetgp.tables.columns import read_numbers


def seconds(time, *texts, zone=None):
    return read_numbers("The sheet", pd.Series(texts, dtype=object), time, zone).tolist()


@pytest.mark.parametrize(
    ("text", "minutes"),
    [
        *[(text, 90) for text in ("1,5 h", "1.5h", "1 h 30 min", "1:30:00", "PT1.5H", "PT1H30M")],
        *[("P0.5D", 720), ("2 Days", 2880), ("5400 s", 90), ("-90 min", -90), ("1e2 min", 100)],
    ],
)
def test_a_duration_is_read_in_its_unit(text, minutes):
    assert seconds("duration", text) == [60 * minutes]


@pytest.mark.parametrize(
    "text", ["2-3 h", "90", "2:30", "1,500 s", "P1M", "1 month", "3 pm", "1 h 30", "1:75:00", "h"]
)
def test_an_unclear_duration_is_refused(text):
    with pytest.raises(ValueError, match="not clearly a duration"):
        seconds("duration", text)


@given(st.timedeltas(timedelta(days=-400), timedelta(days=400)))
def test_a_duration_comes_back_as_python_and_pandas_write_it(span):
    texts = str(span), str(pd.Timedelta(span))
    assert seconds("duration", *texts) == pytest.approx([span.total_seconds()] * 2, abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        *[f"2025-03-02 16:00{zone}" for zone in (" UTC+2", " GMT+0200", " UTC+02:00", "+02:00")],
        *["2025-03-02T14:00:00Z", "2025/3/2 9:00 UTC-5", "2.3.2025 14:00", "20250302T1400"],
        *["2 March 2025 2 pm", "Mar 2, 2025, 2:00 PM", "02-Mar-25 14:00"],
    ],
)
def test_a_date_is_read_with_its_offset(text):
    assert seconds("date", text) == [datetime(2025, 3, 2, 14, tzinfo=UTC).timestamp()]


@pytest.mark.parametrize(
    "text",
    ["2025-03-02 10:00 CET", "2025-13-02", "2025-03-02 10", "2025-03-02 13 pm", "March", "7"],
)
def test_an_unclear_date_is_refused(text):
    with pytest.raises(ValueError, match="not a date"):
        seconds("date", text)


@given(st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)))
def test_a_date_comes_back_as_python_writes_it(moment):
    expected = moment.replace(tzinfo=UTC).timestamp()
    assert seconds("date", str(moment), moment.isoformat()) == pytest.approx(
        [expected] * 2, abs=1e-5
    )


def test_a_local_time_is_in_the_zone_unless_the_clocks_change_then():
    noon = datetime(2025, 7, 1, 16, tzinfo=UTC).timestamp()
    assert seconds("date", "2025-07-01 12:00", zone="America/New_York") == [noon]
    with pytest.raises(ValueError, match="skip or show twice"):
        seconds("date", "2025-11-02 01:30", zone="America/New_York")
