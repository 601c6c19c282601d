"""The most that QL takes on. Each limit is enforced before anything large is allocated."""

from qlbayes.data.sites import Sites
from qlbayes.data.size_guard import Limit
from qlbayes.errors import DataError
from qlbayes.linalg.icar import ICAR, icar_of
from qlbayes.linalg.layout import Layout

MAX_CELLS = 10_000_000
MAX_SITES = 500_000
MAX_SITE_TIMES = 5_000_000  # cells of a table of sites by times, which products pass through
MAX_CROSSED = 5_000  # levels; crossed effects fill the matrix of all but the largest
MAX_BYTES = 16e9
BYTES_PER_CELL = 1_000
BYTES_PER_SITE = 10_000
BYTES_PER_TERM = 100  # more, at each cell or site
BYTES_PER_ENTRY = 200  # of a graph's sparse factor: two triangles, and a search keeps several
MOST_CELLS_A_SITE = 8  # on an emptier lattice, the FFT costs more than Vecchia's solver


def refuse_oversize(layout: Layout, terms: int) -> None:
    """Stop if the sites, the times or the levels are past the limits."""
    _refuse_many_sites(layout.visits.sites, terms)
    visits = layout.visits
    sites, times = len(visits.sites), len(visits.steps)
    if layout.has_field and visits.sites.graph is not None:
        _refuse_large_factor(icar_of(visits.sites.graph), len(visits.blocks), times)
    if (
        layout.has_field
        and times > 1
        and sites * times > MAX_SITE_TIMES
        and len(visits) > MAX_SITES
    ):
        raise DataError(
            f"QL with a field takes up to {MAX_SITES:,} visits, or {MAX_SITE_TIMES:,} for the "
            f"sites multiplied by the times; these are {sites:,} sites at {times:,} times. "
            f"Round the times to months or years, or pool the sites into coarser cells."
        )
    if sum(sorted(layout.low_rank.values())[:-1]) > MAX_CROSSED:
        levels = ", ".join(f"{n:,}" for n in sorted(Z.count for Z in layout.effects.values()))
        raise DataError(
            f"Beside the sites, QL takes one random effect of any size, and {MAX_CROSSED:,} levels "
            f"in all the others; the levels here number {levels}. Merge levels, or leave out the "
            f"effect with the fewest rows a level."
        )


def _refuse_large_factor(icar: ICAR, groups: int, times: int) -> None:
    """Each entry of the graph's factor becomes a block of times, and each constraint a column."""
    areas, components = len(icar.graph), icar.constraints.shape[0]
    entries = icar.factor_entries * groups * times**2 + areas * components * (groups * times) ** 2
    if (needed := BYTES_PER_ENTRY * entries) > MAX_BYTES:
        raise DataError(
            f"QL on {areas:,} areas in {components:,} connected components, at {times:,} times in "
            f"{groups:,} groups, would need about {needed / 1e9:.0f} GB of memory; the limit is "
            f"{MAX_BYTES / 1e9:.0f} GB. Pool the times into periods, or fit a part of the map."
        )


def _refuse_many_sites(sites: Sites, terms: int) -> None:
    if fills_a_lattice(sites):
        count = grid_cells(sites)
        what = f"{count:,} lattice cells"
        too_many = count > MAX_CELLS
        needed = count * (BYTES_PER_CELL + BYTES_PER_TERM * terms)
    else:
        what = f"{len(sites):,} scattered sites"
        too_many = len(sites) > MAX_SITES
        needed = len(sites) * (BYTES_PER_SITE + BYTES_PER_TERM * terms)
    if too_many or needed > MAX_BYTES:
        raise _too_large(f"{what} with {terms} coefficients", needed)


def site_limit() -> Limit:
    """What is too large for QL whatever the formula."""
    scattered = Limit(
        MAX_SITES, lambda n: _too_large(f"{n:,} scattered sites or more", n * BYTES_PER_SITE)
    )
    return Limit(
        MAX_CELLS, lambda n: _too_large(f"{n:,} sites or more", n * BYTES_PER_CELL), scattered
    )


def _too_large(what: str, needed: float) -> DataError:
    return DataError(
        f"QL on {what} would need about {needed / 1e9:.0f} GB of memory; the limits are "
        f"{MAX_CELLS:,} lattice cells, {MAX_SITES:,} scattered sites (which a grid in degrees is) "
        f"and {MAX_BYTES / 1e9:.0f} GB. Pool the data into coarser cells and pass the counts with "
        f"trials=, or fit a part of the map."
    )


def grid_cells(sites: Sites) -> int:
    return sites.lattice.cells * len(sites.blocks) if sites.lattice else 0


def fills_a_lattice(sites: Sites) -> bool:
    return 0 < grid_cells(sites) <= MOST_CELLS_A_SITE * len(sites)
