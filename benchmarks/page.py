"""Regenerate every table of docs/benchmarks.md, from the code of one commit and the stored peers.

Finished benchmarks are kept for as long as the package stays the same, so a run that was stopped
goes on where it was. The page is written only once all have finished.
"""

import argparse
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"

# A table follows a comment that names its benchmark and its title.
TABLE = re.compile(r"(<!-- (\w+): (\w+) -->\n\n)(?:\|.*\n)+")
COMMIT = re.compile(r"(?<=measured at commit `)\w+")

# Constants were chosen on the seeds below this.
FIRST_SEED = 100


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def filled(page: str, results: Path, commit: str) -> str:
    """The text of the page, with the tables in the folder `results`."""
    page = TABLE.sub(lambda found: found[1] + (results / f"{found[3]}.md").read_text(), page)
    return COMMIT.sub(commit, page)


def measure(name: str, data: Path, results: Path) -> None:
    if not (done := results / f"{name}.done").exists():
        options = f"--brief --jobs 1 --first-seed {FIRST_SEED}".split()
        folders = ["--data", data, "--results", results]
        command = [sys.executable, "-m", "benchmarks", name, *options, *folders]
        subprocess.run(command, cwd=ROOT, check=True)
        done.touch()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.page", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data files")
    parser.add_argument("--jobs", type=int, default=2, help="how many benchmarks run at once")
    given = parser.parse_args()
    if git("status", "--porcelain", "botorch_hetgp"):
        parser.error("the package has changes that no commit names. Commit them first.")
    commit = git("log", "-1", "--format=%h", "botorch_hetgp")
    results = ROOT / "benchmarks" / "results" / commit
    names = dict.fromkeys(name for _, name, _ in TABLE.findall(PAGE.read_text()))
    with ThreadPoolExecutor(given.jobs) as pool:
        runs = [pool.submit(measure, name, given.data.resolve(), results) for name in names]
    for each in runs:
        each.result()
    PAGE.write_text(filled(PAGE.read_text(), results, commit))
    print(f"Wrote {PAGE.relative_to(ROOT)}. Check its sentences against the new tables.")


if __name__ == "__main__":
    main()
