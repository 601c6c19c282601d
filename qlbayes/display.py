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

WIDTH = 100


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
    if 100 <= abs(value) < 1e9 or isinstance(value, int) or value == 0:
        return f"{value:,.0f}"
    return f"{value:#.3g}".rstrip(".") if 1e-4 <= abs(value) < 100 else f"{value:.2g}"


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text."""
    text = table.astype(object).map(number)
    for k, name in enumerate(table.columns):
        if name == "r_hat" or table.dtypes.iloc[k].kind == "i":
            text.isetitem(k, table.iloc[:, k].map(("{:.3f}" if name == "r_hat" else "{:,}").format))
    return text


def as_text(blocks: list[Block]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rule = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)  # under the heading only
    parts = []
    for block in blocks:
        if isinstance(block, str):
            lines = [_printable(line) for line in block.split("\n")]
            parts.append("\n".join(textwrap.fill(x, WIDTH, subsequent_indent="  ") for x in lines))
            continue
        cells = formatted(block).reset_index(allow_duplicates=True)
        table = Table(box=rule, show_edge=False, pad_edge=False, collapse_padding=True)
        for k, name in enumerate(cells.columns):
            words = k < block.index.nlevels or cells.iloc[:, k].astype(str).str.len().max() > 28
            heading = "" if name == "index" else _printable(name)
            table.add_column(Text(heading), justify="left" if words else "right", overflow="fold")
        for row in cells.itertuples(index=False):
            table.add_row(*(Text(_printable(cell)) for cell in row))
        width = max(WIDTH, 11 * cells.shape[1])
        file = io.StringIO()
        Console(file=file, width=width, color_system=None, force_jupyter=False).print(table)
        parts.append("\n".join(line.rstrip() for line in file.getvalue().splitlines()))
    return "\n\n".join(parts)


def as_html(blocks: list[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, str):
            parts.append(f"<p>{html.escape(block).replace(chr(10), '<br>')}</p>")
        else:
            with pd.option_context("display.max_colwidth", None):
                parts.append(
                    formatted(block)
                    .rename_axis(index=[None] * block.index.nlevels)
                    .to_html(border=0)
                )
    return "".join(parts)


def _printable(text: object) -> str:
    """Without control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", str(text))
