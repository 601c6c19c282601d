"""What the benchmarks share: their tables go to the screen and into the docs."""

import re
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).parent.parent
CHECKPOINTS = ROOT / "benchmarks" / "checkpoints"
PICTURES = ROOT / "docs" / "pictures"
PAGE = ROOT / "docs" / "measurements.md"


def publish(name: str, rows: list[dict[str, object]]) -> None:
    """Print a table, and put it between the page's ``<!-- name -->`` and ``<!-- end -->``."""
    table = pd.DataFrame(rows).fillna("").astype(str)
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    cells = [[cell.replace("|", r"\|") for cell in line] for line in lines]
    text = "\n".join(f"| {' | '.join(line)} |" for line in cells)
    print(f"\n{text}", flush=True)
    pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    page, found = re.subn(pattern, lambda _: f"{text}\n", PAGE.read_text("utf-8"), count=1)
    if found != 1:
        raise SystemExit(f"{PAGE.name} has no place for the table {name!r}.")
    PAGE.write_text(page, "utf-8")


def each_map(
    name: str, settings: dict[str, Any], one_map: Callable[..., Any], designs: int, maps: int
) -> list[list[Any]]:
    """By design and map, ``one_map((design, map))``, or the reason that it failed.

    Each result is saved as it ends, and the designs take turns, so a run can be cut short.
    """
    from qlbayes.running import Failure, Runner  # not in every release that speed.py times
    from qlbayes.studies.checkpoint import Checkpoint

    # A worker must import the script by its name, since it cannot unpickle a cached function.
    one_map = getattr(import_module(Path(sys.argv[0]).stem), one_map.__name__)
    store = Checkpoint(CHECKPOINTS / name)
    done = store.resume(settings)
    keys = [(design, k) for k in range(maps) for design in range(designs)]
    todo = [key for key in keys if key not in done]

    def keep(position: int, result: Any) -> None:
        done[todo[position]] = result.reason if isinstance(result, Failure) else result
        store.add(todo[position], done[todo[position]])

    Runner(client=None, workers=None, progress=True).run(one_map, todo, "Maps", keep)
    return [[done[design, k] for k in range(maps)] for design in range(designs)]
