"""Where a graph comes from, and how its areas are matched to the data."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import qlbayes as qb
from qlbayes.fitting.describe import describe
from tests.areal.maps import lattice_pairs, model_of

geopandas = pytest.importorskip("geopandas")


def graph_of(neighbours):
    return qb.BYM2(neighbours, area="district").neighbours


def squares(gap=0.0):
    """Three by three, and one far away."""
    corners = [(x, y) for y in range(3) for x in range(3)] + [(9, 9)]
    boxes = [shapely.box(x, y, x + 1 - gap, y + 1 - gap) for x, y in corners]
    table = {"district": [f"d{k}" for k in range(10)], "x": np.arange(10) % 4, "expected": 2.0}
    return geopandas.GeoDataFrame(table | {"cases": np.arange(10)}, geometry=boxes, crs=27700)


def test_every_source_gives_the_same_graph(pairs, tmp_path):
    graph = graph_of(pairs)
    assert (len(graph), len(graph.pairs), np.sum(graph.degree == 0)) == (45, 66, 2)
    both_ways = pd.concat([pairs.set_axis(["to", "from"], axis=1), pairs]).sample(frac=1)
    both_ways.to_csv(tmp_path / "pairs.csv", index=False)

    names = np.array(graph.names)[::-1]
    linked = graph.adjacency.toarray()[::-1, ::-1]
    entries = [
        f"{name} {row.sum():.0f}\n{' '.join(names[row > 0])}" for name, row in zip(names, linked)
    ]
    (tmp_path / "old.gal").write_text("\n".join(["45", *entries]))
    (tmp_path / "geoda.gal").write_text("\n".join(["0 45 layer district", *entries]))
    weights = SimpleNamespace(sparse=sparse.csr_matrix(linked / 4), id_order=list(names))
    files = [tmp_path / name for name in ("pairs.csv", "old.gal", "geoda.gal")]
    for source in [both_ways, weights, *files]:
        assert graph_of(source) == graph


@pytest.mark.parametrize(("gap", "count"), [(0, 20), (1e-3, 20), (-1e-3, 20), (0.05, 0)])
def test_polygons_meet_at_borders_and_corners_across_slivers(gap, count):
    graph = graph_of(squares(gap))
    assert len(graph.pairs) == count and graph.degree[-1] == 0


def test_north_carolina_has_the_published_245_pairs():
    assert len(qb.BYM2(qb.datasets.load("sids"), area="county").neighbours.pairs) == 245


def test_polygons_given_as_neighbours_reach_the_results(tmp_path):
    squares().to_file(tmp_path / "map.gpkg")
    table = pd.DataFrame(squares().drop(columns="geometry")).iloc[::-1]
    drawn = model_of(table, tmp_path / "map.gpkg").design.site_map({"value": np.arange(10)})
    shapes = squares().set_index("district").geometry[drawn["district"].values]
    assert shapely.equals(shapely.from_wkt(drawn["geometry"].values), shapes.to_numpy()).all()


def test_unnamed_polygons_are_known_again_in_new_rows():
    fit = qb.fit_ql("cases ~ x", squares(), family="poisson", correlation=qb.BYM2())
    again = fit.predict(squares()[::-1])["expected_count"].values
    assert again[::-1] == pytest.approx(fit.predict(squares())["expected_count"].values)
    assert np.sort(again) == pytest.approx(
        np.sort(fit.predict()["expected_count"].values.ravel())[:10]
    )
    with pytest.raises(qb.DataError, match="not all their polygons"):
        fit.predict(squares(0.1))


def test_the_description_counts_what_is_irregular(pairs, districts):
    text = describe(model_of(pd.concat([districts, districts[:4]]), pairs).design)
    assert "46 rows in 42 areas" in text and "Repeated areas: 4" in text
    assert "3 connected components and 2 islands ('Foula', 'Rockall'); 3 areas with no data" in text


def test_an_area_in_no_pair_is_a_named_island(pairs, districts):
    with pytest.warns(qb.FitWarning, match="taken as islands: 'Rockall'"):
        graph = model_of(districts, pairs.dropna()).design.sites.graph
    assert graph.degree[graph.find(["Rockall"])] == 0


@pytest.mark.parametrize("slip", ["Main003", "mian003", "main3", "main 003", "man003"])
def test_a_misspelt_area_is_refused(pairs, districts, slip):
    with pytest.raises(qb.DataError, match=f"{slip!r} looks like a misspelling of 'main003'"):
        model_of(districts.replace("main003", slip), pairs)


def test_a_slip_in_one_pair_is_refused(pairs, districts):
    slipped = pairs.copy()
    slipped.iloc[0, 1] = "mian001"
    with pytest.raises(qb.DataError, match="'mian001' looks like a misspelling of 'main001'"):
        model_of(districts, slipped)


def test_the_next_number_is_no_misspelling(pairs, districts):
    assert len(model_of(districts.replace("Rockall", "main035"), pairs).design.sites.graph) == 46


def test_faults_of_a_graph_are_named(pairs, districts, tmp_path):
    with pytest.raises(qb.DataError, match="own neighbour, but 'b'"):
        graph_of([("a", "b"), ("b", "b")])
    with pytest.raises(qb.DataError, match="not among the neighbours"):
        model_of(districts.assign(district=districts.index), pairs)
    with pytest.raises(qb.DataError, match="no polygons"):
        model_of(districts, None)
    with pytest.raises(qb.DataError, match="adjacency matrix"):
        graph_of(pd.DataFrame(1 - np.eye(5)))
    (tmp_path / "cut.gal").write_text("3\na 1\nb\nb 2\na")
    with pytest.raises(qb.DataError, match="not a whole GAL file"):
        graph_of(tmp_path / "cut.gal")
    twice = pd.concat([squares(), squares()[:1].assign(district="again")])
    with pytest.raises(qb.DataError, match="polygon is repeated: the areas 'again' and 'd0'"):
        graph_of(twice)
    with pytest.raises(qb.DataError, match="polygon is repeated"):
        qb.fit_ql("cases ~ x", twice, family="poisson", correlation=qb.BYM2())
    with pytest.raises(qb.DataError, match="'d0' has several different polygons"):
        graph_of(squares().replace({"district": {"d9": "d0"}}))


def test_patches_are_connected_and_of_like_size():
    graph = graph_of([*lattice_pairs(20, 15, "a"), ("b1", "b2")])
    patch = graph.patches(12)
    for one in range(patch.max() + 1):
        inside = np.flatnonzero(patch == one)
        assert connected_components(graph.adjacency[inside][:, inside])[0] == 1
    assert patch.max() + 1 == 26 and np.bincount(patch).max() <= 3 * 12
