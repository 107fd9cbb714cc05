"""An MkDocs hook that runs each tutorial, and adds it to the site with its output and figures."""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jupytext

TUTORIALS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.py"))


def page(script: Path, dry: bool = False) -> str:
    """A tutorial as Markdown. Unless `dry`, it is run cell by cell in the present folder."""
    parts, namespace = [], {"__name__": "__main__"}
    for cell in jupytext.read(script).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        if dry:
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source, str(script), "exec"), namespace)
        if printed.getvalue().strip():
            parts.append(f"```text\n{printed.getvalue().rstrip()}\n```")
        figures = dict.fromkeys(re.findall(r'savefig\(\s*"figures/(\w+)\.png"', cell.source))
        parts += [f"![The figure {name}](figures/{name}.png)" for name in figures]
    return "\n\n".join(parts) + "\n"


def on_files(files, config):
    from mkdocs.structure.files import File  # The tutorials' own processes do without it.

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        environment = os.environ | {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}

        def run(script: Path) -> None:
            command = [sys.executable, __file__, script]
            subprocess.run(command, cwd=folder, env=environment, check=True)

        list(pool.map(run, TUTORIALS))
        for path in [*Path(folder).glob("*.md"), *Path(folder).glob("figures/*.png")]:
            name = f"tutorials/{path.relative_to(folder).as_posix()}"
            files.append(File.generated(config, name, content=path.read_bytes()))
    return files


if __name__ == "__main__":
    tutorial = Path(sys.argv[1])
    text = page(tutorial, dry=bool(os.environ.get("HETGP_DRY")))
    Path(f"{tutorial.stem}.md").write_text(text, encoding="utf-8")
