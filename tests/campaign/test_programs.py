"""Programs as simulators: what they print, and what they leave behind."""

import json
import os
import sys
import time

import psutil
import pytest

import botorch_hetgp as bh

pytestmark = pytest.mark.skipif(os.name != "posix", reason="They need sh.")


def script(text, *arguments, **options):
    return bh.Program(["sh", "-c", text, "{heat}", *arguments], **options)


def run_once(path, program):
    campaign = bh.Campaign(path, bh.Space({"heat": bh.Real(0, 100)}), seed=0)
    campaign.run(program, 1, max_failures=1, progress=False)
    return campaign.to_frame()["y"].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "echo step 12345 > /dev/stdout; echo 0.5",
        "echo step 12345; echo 0.5 > /dev/stdout",
        "seq 400000; seq 400000 >&2; echo 0.5",
        r"printf '10%%\r0.5\r\n\n'",
        r"printf '\357\273\2770.5'",
        "sleep 30 & echo 0.5",
        "echo '[1] 0.5'",
        "echo '[0.5]'",
        """echo '{"y":[0.5]}'""",
        """echo '[{"y":0.5}]'""",
    ],
)
def test_the_last_line_is_the_result_however_it_is_written(path, text):
    assert run_once(path, script(text)) == [0.5]


@pytest.mark.parametrize("line", ["2025_03_02", "[0.5, 1]", "true", '{"y":["NA"]}', '{"y":[1,2]}'])
def test_what_only_resembles_a_result_fails_the_run(path, line):
    with pytest.raises(RuntimeError, match="Mend the simulator"):
        run_once(path, script('echo "$1"', line))


def test_a_line_separator_in_json_stays_text():
    result = {"y": 1.5, "note": "a\u2028b\x85c"}
    assert script('echo "$1"', json.dumps(result, ensure_ascii=False))(heat=1) == result


@pytest.mark.parametrize(
    ("escape", "start"),
    [("os.setpgid(0, 0)", '"$@"'), ("os.setsid()", '"$@"'), ("os.setpgid(0, 0)", '("$@" &)')],
)
def test_a_timeout_ends_children_that_have_left_the_process_group(path, escape, start):
    mark = path.with_name("pid")
    child = f"import os, sys, time; {escape}; print(os.getpid(), file=open(sys.argv[1], 'w'))"
    arguments = sys.executable, "-Sc", f"{child}; time.sleep(60)", mark
    with pytest.raises(RuntimeError, match="took more than"):
        run_once(path, script(f"{start}; sleep 60", *arguments, timeout=1.5))
    time.sleep(0.2)
    pid = int(mark.read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_program_can_be_called_after_a_campaign_has_run_it(path):
    run_once(path, program := script("echo 1"))
    assert program(heat=5) == 1
