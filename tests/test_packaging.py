import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

JOB = """
import os, botorch_hetgp as bh
assert bh.__file__.startswith(os.getcwd())
model = bh.fit_hetgp(bh.HetGP(*bh.datasets.motorcycle()))
print(bh.optimize_lookahead(bh.IMSPE(model, model.bounds), model.bounds))
"""


def test_the_distributions_hold_the_package_alone_and_the_wheel_runs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist", "site")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"],
        cwd=source,
        check=True,
        capture_output=True,
    )
    expected = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("botorch_hetgp*/**/*.py")}
    expected |= {
        f"botorch_hetgp/{name}" for name in ("py.typed", "datasets/mcycle.csv", "report/page.html")
    }
    expected.add("botorch_hetgp_cli/example.toml")
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
        wheel.extractall(site)
    with tarfile.open(next(source.glob("dist/*.tar.gz"))) as sdist:
        files = {member.name.split("/", 1)[1] for member in sdist if member.isfile()}
    assert expected <= files and all(
        "/" not in name or ".egg-info" in name for name in files - expected
    )
    assert (
        "Proposal"
        in subprocess.run(
            [sys.executable, "-c", JOB], cwd=site, check=True, capture_output=True, text=True
        ).stdout
    )
