"""The data of a fit, in words."""

import numpy as np

from qlbayes.data.crs import crs_name, crs_of
from qlbayes.data.graph import Graph
from qlbayes.data.values import quote
from qlbayes.formula.parse import reference_levels
from qlbayes.model.design import Design
from qlbayes.model.families import find_family


def describe(design: Design) -> str:
    """What was fitted, and every row that was not."""
    grid, sites = design.sites.lattice, len(design.sites)
    where = f"{sites:,} scattered sites"
    if grid is not None:
        starts_with_vowel = str(grid.shape[0]).startswith("8") or grid.shape[0] in (11, 18)
        article = "an" if starts_with_vowel else "a"
        where = f"{sites:,} cells of {article} {grid.shape[0]} x {grid.shape[1]} lattice"
    lines = [f"Data: {design.n_obs:,} rows at {where}"]
    if design.sites.graph is not None:
        lines = [f"Data: {design.n_obs:,} rows in {len(np.unique(design.sites.area)):,} areas"]
    elif not design.sites.located:
        lines = [f"Data: {design.n_obs:,} rows, with no coordinates"]
    if design.roles.trials:
        lines[0] += f", {design.trials.sum():,.0f} trials"
    if design.roles.groups:
        lines[0] += f", in {len(design.group_names)} independent groups ({design.roles.groups})"
    if design.sites.graph is not None:
        lines.append(_graph_line(design.sites.graph, design.sites.area))
    if (times := design.times) is not None:
        lines.append(
            f"Times: {len(times.values)} of {times.column}, from {times.words[0]} to "
            f"{times.words[-1]}; one step is {times.step_words}"
        )
    counts = {one.columns: f"{one.name} ({len(one.levels):,} levels)" for one in design.labels}
    if intercepts := [counts[labels.columns] for labels in design.intercept_labels]:
        lines.append(f"Random intercepts: {', '.join(intercepts)}")
    for slopes, encoding in zip(design.formula.slopes, design.slope_encodings):
        lines.append(
            f"Random slopes: {', '.join(encoding.term_columns)} by {counts[slopes.labels]}"
        )
    if repeated := np.count_nonzero(np.bincount(design.site) > 1):
        places = "sites" if design.sites.graph is None else "areas"
        lines.append(f"Repeated {places}: {repeated:,} have more than one row")
    if design.n_left_out:
        causes = ", ".join(f"{name}: {count:,}" for name, count in design.left_out.items())
        lines.append(f"Left out for missing values: {design.n_left_out:,} rows ({causes})")
    if design.n_unobserved:
        lines.append(f"Unobserved cells: {design.n_unobserved:,}")
    crs = design.source.coords and crs_of(design.data, design.source.coords)
    if crs:
        lines.append(f"Coordinate system: {crs_name(crs)}")
    if design.projection and design.sites.graph is None:
        lines.append("Coordinates: degrees, projected so that distances are in km")
    elif grid is not None:
        moved = np.abs(design.sites.xy[design.site] - design.source.points[design.rows]).max()
        if moved > 1e-4 * grid.step.min():
            lines.append(f"Coordinates: read as a rounded lattice, and moved by up to {moved:.2g}")
    lines.append(design.family.describe(design.event, design.y, design.trials))
    if design.family != find_family("binomial"):  # the default
        lines.append(f"Family: {design.family}")
    if levels := reference_levels(design.spec):
        lines.append("Reference levels: " + ", ".join(f"{k} = {v}" for k, v in levels.items()))
    if design.offset_words:
        lines.append(f"Offset: {design.offset_words}")
    return "\n".join(lines)


def _graph_line(graph: Graph, with_data: np.ndarray) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (count != 1)}"

    islands = [graph.names[area] for area in np.flatnonzero(graph.degree == 0)]
    components = int(np.sum(np.bincount(graph.component) > 1))
    return (
        f"Graph: {counted(len(graph), 'area')}, {counted(len(graph.pairs), 'pair')} of neighbours; "
        f"{counted(components, 'connected component')} and {counted(len(islands), 'island')}"
        + (f" ({quote(islands)})" if islands else "")
        + f"; {counted(len(graph) - len(np.unique(with_data)), 'area')} with no data"
    )
