"""Names and levels stay text in figures and on the command's output."""

import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import botorch_hetgp as bh
from botorch_hetgp import plots

DOSE, PACK, GAIN = "spent_$_per_$", "pack ($) or ($)", "US$ per CA$"


@pytest.fixture
def campaign(tmp_path):
    rng, levels = np.random.default_rng(0), ["$5-$10", "$_$"]
    space = bh.Space({DOSE: bh.Real(0.01, 100, log=True), PACK: bh.Choice(levels)})
    campaign = bh.Campaign(tmp_path / "a.db", space, objective=GAIN, seed=0)
    dose = np.geomspace(0.01, 100, 12).repeat(2)
    gain = np.log(dose) + rng.normal(0, 0.3, 24)
    campaign.tell(pd.DataFrame({DOSE: dose, PACK: levels * 12, GAIN: gain}))
    yield campaign
    plt.close("all")


def test_no_figure_takes_dollar_signs_for_a_formula(campaign):
    model, named = campaign.model(), {"y_name": GAIN}
    effects = bh.sensitivity(model, campaign.space)
    for axes in [
        plots.plot_fit(model, **named),
        plots.plot_fit(model, inputs=[DOSE], **named),
        plots.plot_noise(model, **named),
        plots.plot_contour(model, 0.0, **named),
        plots.plot_calibration(model, **named),
        plots.plot_main_effects(effects, **named),
        plots.plot_indices(effects, **named),
        plots.plot_progress(campaign, stages=2),
    ]:
        (figure := np.ravel(axes)[0].figure).canvas.draw()
        priced = [text for text in figure.findobj(Text) if "$" in text.get_text()]
        assert priced and not [text for text in priced if text.get_parse_math()]


@pytest.mark.parametrize(("name", "is_formula"), [(r"$\sigma^2$ (mm)", True), (r"$\nil$", False)])
def test_a_valid_formula_is_still_drawn_as_one(campaign, name, is_formula):
    ax = plots.plot_fit(campaign.model(), inputs=[DOSE], y_name=name)
    ax.figure.canvas.draw()
    assert ax.yaxis.label.get_parse_math() == is_formula


def test_a_report_shows_numbers_and_not_their_markup(campaign, tmp_path, monkeypatch):
    texts, save = [], Figure.savefig

    def watched(figure, *arguments, **options):
        save(figure, *arguments, **options)
        texts.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", watched)
    with plt.rc_context({"axes.formatter.use_mathtext": True}):
        campaign.report(tmp_path / "report.html")
    assert "0.1" in texts and not [text for text in texts if "mathdefault" in text]


def test_a_redirected_sheet_keeps_its_levels_under_any_code_page(tmp_path):
    levels = ["\N{GREEK SMALL LETTER ALPHA}-pinene", "\N{GREEK SMALL LETTER BETA}-pinene"]
    bh.Campaign(tmp_path / "study.db", bh.Space({"oil": bh.Choice(levels)}))
    command = [sys.executable, "-m", "botorch_hetgp_cli", "ask", tmp_path / "study.db", "4"]
    with open(tmp_path / "plate.csv", "wb") as file:
        subprocess.run(
            command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, stdout=file, check=True
        )
    assert (tmp_path / "plate.csv").read_text("utf-8").startswith("\ufeffrun,")
    assert set(pd.read_csv(tmp_path / "plate.csv")["oil"]) == set(levels)
