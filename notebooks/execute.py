"""Run the notebooks and store their output: python notebooks/execute.py [--check] [NUMBER ...]"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--check", action="store_true", help="run the solutions too; change no file"
    )
    parser.add_argument("numbers", nargs="*", default=["[0-9]"])
    args = parser.parse_args()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for number in args.numbers:
        paths = sorted(HERE.glob(f"{number}-*.ipynb"))
        if not paths:
            sys.exit(f"There is no notebook {number}.")
        for path in paths:
            notebook, start = nbformat.read(path, as_version=4), time.monotonic()
            if args.check:
                prose = "".join(c.source for c in notebook.cells if c.cell_type == "markdown")
                solutions = re.findall(r"(?s)```python\n(.*?)```", prose)
                notebook.cells += map(nbformat.v4.new_code_cell, solutions)
            with tempfile.TemporaryDirectory() as scratch:
                resources = {"metadata": {"path": scratch}}
                NotebookClient(
                    notebook, timeout=1200, resources=resources, record_timing=False
                ).execute()
            text = nbformat.writes(notebook)
            if not args.check:
                places = [str(HERE.parent), f"{Path.home()}/", f"{tempfile.gettempdir()}/"]
                words = re.sub(r'"image/png": ".*"', "", text)
                if found := [place for place in places if place in words]:
                    sys.exit(f"The output of {path.name} holds a local path: {found[0]}")
                path.write_text(f"{text}\n", "utf-8")
            print(f"{path.name}: {time.monotonic() - start:.0f} s, {len(text) / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
