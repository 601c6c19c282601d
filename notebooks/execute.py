"""Run the notebooks, with their exercises' solutions, and store their output."""

import argparse
import json
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

HERE = Path(__file__).resolve().parent
LIVE_ONLY = "remove-output"  # tags a cell, such as a slider's, whose output needs a running kernel
LONGEST_CELL = 1200  # seconds


def solutions(notebook: NotebookNode) -> list[NotebookNode]:
    """A code cell for each block of Python in the notebook's folded solutions."""
    prose = [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]
    folded = "\n".join(text for text in prose if "<summary>Solution</summary>" in text)
    blocks = re.findall(r"(?s)```python\n(.*?)```", folded)
    return [nbformat.v4.new_code_cell(block) for block in blocks]


def run(notebook: NotebookNode) -> list[NotebookNode]:
    """Run a notebook in place, in an empty folder. Return its solutions, which run after it."""
    lesson = list(notebook.cells)
    answers = solutions(notebook)
    notebook.cells = lesson + answers
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(
            notebook,
            timeout=LONGEST_CELL,
            resources={"metadata": {"path": scratch}},
            record_timing=False,
            coalesce_streams=True,
        ).execute()
    notebook.cells = lesson
    # A widget shows an error in its own output, where it stops nothing.
    if '"output_type": "error"' in json.dumps(notebook.metadata.pop("widgets", {})):
        sys.exit("A widget's function raised an error.")
    for cell in lesson:
        if LIVE_ONLY in cell.metadata.get("tags", []):
            cell.outputs = []
    return answers


def store(notebook: NotebookNode, path: Path) -> None:
    """Write a notebook, unless its output names a folder of this machine."""
    text = nbformat.writes(notebook)
    words = re.sub(r'"image/png": ".*"', "", text)
    for place in (str(HERE.parent), f"{Path.home()}/", f"{tempfile.gettempdir()}/"):
        if place in words:
            sys.exit(f"The output of {path.name} holds a local path: {place}")
    path.write_text(f"{text}\n", "utf-8")


def find(name: str) -> list[Path]:
    """The notebooks of a number or a pattern of numbers, or the one at a path."""
    if name.endswith(".ipynb"):
        return [Path(name)]
    paths = sorted(HERE.glob(f"{name}-*.ipynb"), key=lambda path: int(path.name.split("-")[0]))
    if not paths:
        sys.exit(f"There is no notebook {name}.")
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change no file")
    parser.add_argument(
        "notebooks",
        nargs="*",
        default=["[0-9]*", str(HERE.parent / "docs" / "gallery.ipynb")],
        help="numbers or paths; by default the whole course and the gallery",
    )
    args = parser.parse_args()
    # The kernel is started as "python", which must be this one.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in [path for name in args.notebooks for path in find(name)]:
        start = time.monotonic()
        notebook = nbformat.read(path, as_version=4)
        answers = run(notebook)
        if not args.check:
            store(notebook, path)
        print(f"{path.name} and {len(answers)} solutions: {time.monotonic() - start:.0f} s")


if __name__ == "__main__":
    main()
