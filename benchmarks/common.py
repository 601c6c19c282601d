"""What the benchmarks share: their tables go to the screen and into the docs."""

import re
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parent.parent
CHECKPOINTS = ROOT / "benchmarks" / "checkpoints"
PICTURES = ROOT / "docs" / "pictures"
PAGE = ROOT / "docs" / "measurements.md"


def publish(name: str, rows: list[dict[str, object]]) -> None:
    """Print a table, and put it between the page's ``<!-- name -->`` and ``<!-- end -->``."""
    table = pd.DataFrame(rows).fillna("").astype(str)
    lines = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    print(f"\n{text}", flush=True)
    pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    page, found = re.subn(pattern, lambda _: f"{text}\n", PAGE.read_text("utf-8"), count=1)
    if found != 1:
        raise SystemExit(f"{PAGE.name} has no place for the table {name!r}.")
    PAGE.write_text(page, "utf-8")
