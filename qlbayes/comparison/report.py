"""The comparison as one self-contained HTML page."""

import base64
import io
from importlib import resources
from typing import TYPE_CHECKING

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from qlbayes import storage
from qlbayes.comparison import wording
from qlbayes.display import as_html
from qlbayes.fitting.describe import describe

if TYPE_CHECKING:
    from qlbayes.comparison.compare import Comparison


def render(both: "Comparison") -> str:
    source = resources.files("qlbayes.comparison").joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    with plt.ioff():
        return template.render(
            both=both,
            data=describe(both.ql.core.design).split("\n"),
            wording=wording,
            table=_table,
            picture=_picture,
            versions=storage.versions(),
        )


def _table(table: pd.DataFrame) -> Markup:
    return Markup('<div class="table">{}</div>').format(
        Markup(as_html([table]))
    )  # cells are escaped


def _picture(figure: Figure, description: str) -> Markup:
    buffer, width = io.BytesIO(), round(96 * figure.get_figwidth())
    figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    plt.close(figure)
    return Markup('<img width="{}" alt="{}" src="data:image/png;base64,{}">').format(
        width, description, base64.b64encode(buffer.getvalue()).decode()
    )
