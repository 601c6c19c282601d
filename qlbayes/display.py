"""One description of a result, shown as text in a terminal and as HTML in a notebook."""

import html
import io
import re
import textwrap
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

Block: TypeAlias = str | pd.DataFrame  # a paragraph or a table; the first block is the title

WIDTH = 100  # characters in a line of text
LONGEST_NUMBER = 28  # a longer cell holds words, and its column is set flush left

# Styles are inline, since a notebook may drop a style sheet and a site's theme may override one.
# The grey is translucent, so that it suits a light page and a dark one.
_RULE = "1px solid rgba(128, 128, 128, 0.45)"
_RESULT = f"border: {_RULE}; border-radius: 4px; padding: 0.3em 0.9em; font-size: 0.9em"
_PARAGRAPH = "margin: 0.5em 0"
_TABLE = "border-collapse: collapse; width: auto; table-layout: auto; margin: 0; font-size: 0.95em"
_CELL = "padding: 0.2em 0.6em; vertical-align: top"


class Headed(str):
    """A paragraph whose first line is its heading."""


class Shown:
    """Gives `repr` and Jupyter's HTML from `_blocks`."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        title, *rest = self._blocks()
        body = as_html([Headed(title), *rest])
        return f'<div class="tex2jax_ignore mathjax_ignore" style="{_RESULT}">{body}</div>'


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


class _Column(NamedTuple):
    heading: str
    cells: list[str]
    words: bool  # whether it holds names or sentences, and not numbers


def _columns(frame: pd.DataFrame) -> list[_Column]:
    """The index and the columns of a table, as text."""
    table = formatted(frame).reset_index(allow_duplicates=True)
    columns = []
    for k, name in enumerate(table.columns):
        cells = [str(cell) for cell in table.iloc[:, k]]
        words = k < frame.index.nlevels or max(map(len, cells), default=0) > LONGEST_NUMBER
        columns.append(_Column("" if name == "index" else str(name), cells, words))
    return columns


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
    columns = _columns(frame)
    for column in columns:
        justify: Any = "left" if column.words else "right"
        table.add_column(Text(_printable(column.heading)), justify=justify, overflow="fold")
    for row in zip(*(column.cells for column in columns)):
        table.add_row(*(Text(_printable(cell)) for cell in row))
    width = max(WIDTH, 11 * len(columns))  # a wide table runs on, rather than break its numbers
    file = io.StringIO()
    Console(file=file, width=width, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def as_html(blocks: list[Block]) -> str:
    """Paragraphs and tables for a page, with all their text escaped."""
    return "".join(
        _paragraph_html(block) if isinstance(block, str) else _table_html(block) for block in blocks
    )


def _paragraph_html(paragraph: str) -> str:
    lines = html.escape(paragraph).split("\n")
    if isinstance(paragraph, Headed):
        lines[0] = f"<b>{lines[0]}</b>"
    text = "<br>".join(lines)
    return f'<p style="{_PARAGRAPH}">{text}</p>'


def _table_html(frame: pd.DataFrame) -> str:
    columns = _columns(frame)
    styles = [
        f"{_CELL}; text-align: {'left' if column.words else 'right; white-space: nowrap'}"
        for column in columns
    ]
    tags = ["th" if k < frame.index.nlevels else "td" for k in range(len(columns))]
    head = "".join(
        f'<th style="{style}; border-bottom: {_RULE}">{html.escape(column.heading)}</th>'
        for column, style in zip(columns, styles)
    )
    rows = [
        "".join(
            f'<{tag} style="{style}">{html.escape(cell)}</{tag}>'
            for tag, style, cell in zip(tags, styles, cells)
        )
        for cells in zip(*(column.cells for column in columns))
    ]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    table = f'<table style="{_TABLE}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div style="overflow-x: auto; {_PARAGRAPH}">{table}</div>'


def _printable(text: object) -> str:
    """Without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))
