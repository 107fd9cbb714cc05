"""The installed command, as a subprocess; and what it stands on in the library."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from botorch_hetgp import (
    Campaign,
    Choice,
    Forbid,
    Integer,
    Linear,
    Ordered,
    Program,
    Real,
    Space,
    write_report,
)
from botorch_hetgp_cli.commands import hetgp as group

DATA = Path(__file__).parent / "data"
HETGP = shutil.which("hetgp", path=sysconfig.get_path("scripts"))
LINE = '[inputs.x]\nlow = 0\nhigh = 1\n[goal]\nobjective = "y"\nmaximize = true\nseed = 0\n'


def hetgp(folder, *arguments, code=0):
    done = subprocess.run([HETGP, *map(str, arguments)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    if code:
        assert len(done.stderr.splitlines()) == 1 and not done.stdout
    return done.stderr if code else done.stdout


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_help_lists_every_command_without_importing_torch(tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", HETGP, "--help"], capture_output=True, text=True
    )
    assert all(f"\n  {name} " in done.stdout for name in group.commands)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "click" in imported and "torch" not in imported


def test_a_study_by_spreadsheet(tmp_path):
    (tmp_path / "study.toml").write_text(hetgp(tmp_path, "example"))
    assert "a high yield" in hetgp(tmp_path, "new", "study.toml")
    hetgp(tmp_path, "ask", "study.db", 10, "--out", "plate.xlsx")
    assert "--overwrite" in hetgp(tmp_path, "ask", "study.db", 3, "--out", "plate.xlsx", code=1)
    book = openpyxl.load_workbook(tmp_path / "plate.xlsx")
    for _, heat, _, _, result, _ in book.active["A2:F10"]:
        result.value = heat.value / 2
    book.save(tmp_path / "plate.xlsx")
    receipt = hetgp(tmp_path, "tell", "study.db", "plate.xlsx")
    assert "Stored (9)" in receipt and "Left pending (1): run 10" in receipt
    hetgp(tmp_path, "correct", "study.db", 1, "yield=41.5")
    assert "hetgp correct study.db 1 yield=" in hetgp(
        tmp_path, "tell", "study.db", "plate.xlsx", code=1
    )
    hetgp(tmp_path, "cancel", "study.db", 10)
    figures = json.loads(hetgp(tmp_path, "status", "study.db", "--json"))
    assert figures["runs"] == {"done": 9, "pending": 0, "failed": 0, "discarded": 0}
    best = Campaign(tmp_path / "study.db").recommend()
    assert figures["answer"]["mean"] == pytest.approx(best.mean, rel=1e-3)


def test_a_program_that_is_interrupted_leaves_no_child_and_resumes(tmp_path):
    (tmp_path / "study.toml").write_text(LINE)
    campaign = Campaign.from_toml(tmp_path / "study.toml")
    script = 'if [ -e go ]; then echo noise; echo "$0"; else sleep 600 & echo $! >> pids; wait; fi'
    arguments = [
        "run",
        "study.db",
        "--budget",
        "9",
        "--workers",
        "2",
        "--",
        "sh",
        "-c",
        script,
        "{x}",
    ]
    process, pids = (
        subprocess.Popen([HETGP, *arguments], cwd=tmp_path, stderr=subprocess.PIPE),
        tmp_path / "pids",
    )
    while process.poll() is None and not (pids.exists() and len(pids.read_text().split()) == 2):
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert b"Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
    for pid in pids.read_text().split():
        state = Path(f"/proc/{pid}/stat")
        assert not state.exists() or state.read_text().split()[2] == "Z"
    (tmp_path / "go").touch()
    assert "9 done" in hetgp(tmp_path, *arguments)
    table = campaign.to_frame()
    assert table["y"].tolist() == table["x"].tolist()


@pytest.mark.skipif(os.name != "posix", reason="it uses sh")
@pytest.mark.parametrize(
    ("script", "reason"),
    [("exit 3", "code 3"), ("echo done", "no number"), ("sleep 60", "more than 0.5 seconds")],
)
def test_a_failed_program_keeps_the_end_of_its_errors(tmp_path, script, reason):
    campaign = Campaign(tmp_path / "a.db", Space({"x": Choice(["a b; $(c)", "d 'e"])}))
    program = Program(["sh", "-c", f'echo "got $0" >&2; {script}', "{x}"], timeout=0.5)
    with pytest.raises(RuntimeError, match=reason):
        campaign.run(program, 4, max_failures=1)
    run = campaign.to_frame().iloc[0]
    assert run["status"] == "failed" and run["error"].endswith(f"got {run['x']}")


@pytest.mark.skipif(os.name != "posix", reason="it uses sh")
def test_a_script_that_times_out_does_not_go_on_to_its_next_line(tmp_path):
    script = 'for k in $(seq 30); do (sleep 60; : > "$0") & done; wait'
    program = Program(["sh", "-c", script, tmp_path / "went on"], timeout=0.5)
    with pytest.raises(Exception, match=r"more than 0\.5 seconds"):
        program()
    assert not (tmp_path / "went on").exists()


@pytest.mark.parametrize("sheet", ["sheet_v1.csv", "sheet_v1.xlsx"])
def test_released_study_files_campaigns_and_sheets_open(tmp_path, sheet):
    shutil.copy(DATA / "campaign_v3.db", tmp_path / "old.db")
    campaign = Campaign.from_toml(DATA / "study_v1.toml", tmp_path / "old.db")
    inputs = {
        "heat": Real(40, 120, step=5),
        "dose": Ordered([1, 2, 5, 20], log=True),
        "washes": Integer(1, 6),
        "wait": Real(pd.Timedelta("10min"), pd.Timedelta("2h")),
        "solvent": Choice(["water", "3.10", "+ve"]),
    }
    rules = [
        Forbid({"solvent": ["+ve"], "heat": (60, None)}),
        Linear({"dose": 1, "washes": 2}, high=24),
    ]
    assert campaign.space.as_plain() == Space(inputs, rules).as_plain()
    assert campaign.tell(DATA / sheet).stored == (13, 14, 15)
    table = campaign.to_frame()
    assert table["yield"].tolist()[-4:] == [55, 51.5, 62.25, 73] and table["note"][12] == "=1+1"
    more = campaign.ask(2)
    assert more["heat"].nunique() == 1 and (more["cost"] <= 18).all() and set(more["day"]) == {4}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("maximize", "maximise", "unknown key 'maximise'. The nearest known one is 'maximize'"),
        ("high", "hihg", r"\[inputs.x\] has the unknown key 'hihg'.*'high'"),
        ("[goal]", "[goals]", "nearest known one is 'goal'"),
        ("low = 0", 'low = "0,5"', "is text"),
        ("low = 0", "levels = [1]", "both levels and high"),
        ("low = 0", "low = ", "line 2"),
        ("[inputs.x]", "version = 2\n[inputs.x]", "Upgrade"),
    ],
)
def test_a_faulty_study_file_is_refused_with_its_place(tmp_path, old, new, message):
    (path := tmp_path / "study.toml").write_text(LINE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Campaign.from_toml(path)
    assert not path.with_suffix(".db").exists()


NAME = "<script>$x^$</script>"


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"objective": "y", "maximize": False}, "The best setting so far"),
        ({"objective": "y"}, "typical error"),
        ({"objective": "y", "criterion": "contour", "threshold": 0.1}, "on which side of 0.1"),
        ({"objectives": {"y": "min", "z": "max"}}, "The front"),
    ],
)
def test_a_report_needs_no_network_and_escapes_text(tmp_path, goal, words):
    campaign = Campaign(tmp_path / "a.db", Space({NAME: Real(0, 1)}), seed=0, **goal)
    campaign.report(path := tmp_path / "report.html")
    assert "too few results" in Page(path).text
    x = np.repeat(np.linspace(0, 1, 8), 2)
    y = (x - 0.3) ** 2 + np.random.default_rng(0).normal(0, 0.01, 16)
    campaign.tell(pd.DataFrame({NAME: x, "y": y, "z": x + y, "note": "<b>&amp;"}))
    campaign.report(path, overwrite=True)
    page = Page(path)
    assert not {"script", "b"} & set(page.tags) and "<b>&amp;" in page.text and words in page.text
    assert page.links and all(link.startswith("data:image/png") for link in page.links)


def test_the_report_of_a_table_finds_its_best_setting_and_its_typo(tmp_path):
    rng, x = np.random.default_rng(0), np.tile(np.linspace(0, 10, 11), 4)
    kind = np.repeat(["a", "b"], 22)
    y = 50 - (x - 7) ** 2 / 2 + 5 * (kind == "b") + rng.normal(0, 0.5, 44)
    y[3] *= 10
    table = pd.DataFrame({"run": range(44), "x": x, "kind": kind, "yield": y})
    table.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False)
    hetgp(tmp_path, "fit", "runs.csv", "--response", "yield")
    assert "far from what the others predict. They" in Page(tmp_path / "report.html").text
    write_report(table.drop(3), "yield", tmp_path / "clean.html")
    text = Page(tmp_path / "clean.html").text
    assert float(re.search(r"is x = ([\d.]+), kind = b", text)[1]) == pytest.approx(7, abs=0.5)
    assert "It does not use run." in text


def test_a_program_gets_a_seed_that_fits_a_signed_32_bit_integer():
    assert Program([sys.executable, "-c", "print({seed})"])(seed=2**31 + 5) == 5


def test_a_study_changes_its_mind_from_the_shell(tmp_path):
    (tmp_path / "s.toml").write_text(LINE)
    campaign = Campaign.from_toml(tmp_path / "s.toml")
    sheet = campaign.ask(8)
    campaign.tell(sheet.assign(y=2 * sheet["x"] + 0.01 * np.random.default_rng(0).normal(size=8)))
    (tmp_path / "s.toml").write_text(LINE.replace("high = 1", "high = 0.5"))
    command = [HETGP, "predict", "s.db", "x=0.5", "--device", "cpu"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(re.match(r"y = (\S+)\. With", done.stdout)[1]) == pytest.approx(1, abs=0.05)
    assert "no effect until you run `hetgp change s.toml`" in done.stderr
    assert "becomes Real(0, 0.5)" in hetgp(tmp_path, "change", "s.toml")
    assert hetgp(tmp_path, "ranking", "s.db").split()[6] == "0.5"
