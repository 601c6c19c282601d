"""One description of a result, shown as text in a terminal and as HTML in a notebook."""

import html
import io
import re
import textwrap
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Block: TypeAlias = str | pd.DataFrame  # a paragraph or a table; the first block is the title

WIDTH = 100  # characters in a line of text
LONGEST_NUMBER = 28  # a longer cell holds words, and its column is set flush left


class Shown:
    """Gives `repr` and Jupyter's HTML from `_blocks`."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        title, *rest = self._blocks()
        body = f"<p><b>{html.escape(str(title))}</b></p>{as_html(rest)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def number(value: Any) -> str:
    """About three significant digits; anything else as it is."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    if not isinstance(value, Real):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return ""
    if 100 <= abs(value) < 1e9 or value == 0:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".") if 1e-4 <= abs(value) < 100 else f"{value:.2g}"


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text. Whole numbers stay whole, and R-hat keeps the digits that matter."""
    text = table.astype(object).map(number)
    for k, name in enumerate(table.columns):
        column = table.iloc[:, k]
        if name == "r_hat":
            text.isetitem(k, column.map("{:.3f}".format))
        elif column.dtype.kind == "i":
            text.isetitem(k, column.map("{:,}".format))
    return text


def as_text(blocks: list[Block]) -> str:
    """Paragraphs and tables for a terminal."""
    return "\n\n".join(
        _paragraph_text(block) if isinstance(block, str) else _table_text(block) for block in blocks
    )


def _paragraph_text(paragraph: str) -> str:
    lines = map(_printable, paragraph.split("\n"))
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in lines)


def _table_text(frame: pd.DataFrame) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rule = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)  # under the heading only
    table = Table(box=rule, show_edge=False, pad_edge=False, collapse_padding=True)
    cells = formatted(frame).reset_index(allow_duplicates=True)
    for k, name in enumerate(cells.columns):
        longest = cells.iloc[:, k].astype(str).str.len().max()
        words = k < frame.index.nlevels or longest > LONGEST_NUMBER
        heading = "" if name == "index" else _printable(name)
        table.add_column(Text(heading), justify="left" if words else "right", overflow="fold")
    for row in cells.itertuples(index=False):
        table.add_row(*(Text(_printable(cell)) for cell in row))
    width = max(WIDTH, 11 * cells.shape[1])  # a wide table runs on, rather than break its numbers
    file = io.StringIO()
    Console(file=file, width=width, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def as_html(blocks: list[Block]) -> str:
    """Paragraphs and tables for a page, with all their text escaped."""
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append("<p>" + html.escape(block).replace("\n", "<br>") + "</p>")
            continue
        table = formatted(block).rename_axis(index=[None] * block.index.nlevels)
        with pd.option_context("display.max_colwidth", None):
            parts.append(table.to_html(border=0))
    return "".join(parts)


def _printable(text: object) -> str:
    """Without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))
