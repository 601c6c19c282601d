"""Where a graph comes from, and how its areas are matched to the data."""

import warnings
from itertools import combinations, pairwise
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


CHAIN = pd.DataFrame({"from": [1, 2, 3, 4, 5], "to": [2, 3, 4, 5, 6]})
CHAIN_MATRIX = pd.DataFrame(np.eye(6, k=1) + np.eye(6, k=-1), [*"uvwxyz"], [*"uvwxyz"])
SHIRES = ["Fife", "Perth and Kinross", "Angus", "Dundee City", "Aberdeenshire", "Moray"]


def matched(names, neighbours):
    rows = {"district": names, "x": np.arange(len(names)) % 2, "expected": 2.0}
    return model_of(
        pd.DataFrame(rows).assign(cases=range(len(names))), neighbours
    ).design.sites.graph


@pytest.mark.parametrize(
    "source",
    [
        CHAIN.to_numpy(),
        set(pairwise(range(1, 7))),
        {1: [2], 2: [1, 3], 3: [4], 4: {5}, 5: 6, 6: []},
        CHAIN.reset_index(names="Unnamed: 0"),
        CHAIN.assign(border=[0, 2.5, 7.25, 11, 40]),
        pd.DataFrame([*CHAIN.assign(weight=0.5).values, (1, 6, 0), (3, 3, 0)]).rename(
            columns={2: "weight"}
        ),
        CHAIN.assign(weight=1).set_index(["from", "to"])["weight"],
    ],
    ids=["array", "set", "dict", "row names", "other column", "weights", "adjacency"],
)
def test_pairs_in_other_shapes(source):
    assert graph_of(source) == graph_of(CHAIN)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (CHAIN.assign(id=[6, 5, 1, 2, 3])[["id", "from", "to"]], "areas in a further column"),
        (CHAIN.assign(adjacent=[1, 0, 1, 1, 1]), 'call it "weight"'),
        (CHAIN.set_axis(["1", "6"], axis=1), "looks like a pair of areas"),
        (CHAIN_MATRIX.reset_index(), "adjacency matrix"),
        (CHAIN_MATRIX / 2, "adjacency matrix"),
        ([("a", "b, c"), ("b", "a, c"), ("c", "a, b")], "several neighbours in a cell"),
        ([("a", ["b", "c"]), ("b", ["a"])], "several neighbours in a cell"),
        (list(combinations(SHIRES, 2)), "every area with every other"),
        ([], "has no pair"),
    ],
)
def test_a_table_that_is_not_plainly_of_pairs_is_refused(source, message):
    with pytest.raises(qb.DataError, match=message):
        graph_of(source)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("inla.graph", "3\nAçu 1 Ipu\nIpu 1 Açu\nIlha 0\n".encode()),
        ("mac.gal", "3\rAçu 1\rIpu\rIpu 1\rAçu\rIlha 0\r".encode()),
        ("wide.gal", '0 3 map name\n"Açu" 1\nIpu\nIpu 1\n"Açu"\nIlha 0\n\n'.encode("utf-16")),
        ("old.gal", "3\nAçu 1\nIpu\nIpu 1\nAçu\nIlha 0\n".encode("cp1252")),
    ],
)
def test_gal_files_as_programs_save_them(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert graph_of(tmp_path / name) == graph_of([("Açu", "Ipu"), ("Ilha", None)])


@pytest.mark.parametrize("shift", [0, 1])
def test_areas_that_are_counted_from_0_and_from_1_are_refused(shift):
    with pytest.raises(qb.DataError, match=f"number their areas from {shift}"):
        matched(np.arange(6) + shift, CHAIN - shift)


@pytest.mark.parametrize(
    ("position", "slip"), [(1, "Perth & Kinross"), (3, "City of Dundee"), (4, "Aberdenshir")]
)
def test_an_island_that_resembles_an_area_with_no_data_is_refused(position, slip):
    with pytest.raises(qb.DataError, match=f"misspelling of {SHIRES[position]!r}"):
        matched([*SHIRES[:position], slip, *SHIRES[position + 1 :]], pairwise(SHIRES))


def test_a_slip_in_several_pairs_is_refused():
    with pytest.raises(qb.DataError, match="'Angsu' looks like a misspelling of 'Angus'"):
        matched(SHIRES, [*pairwise(SHIRES), ("Angsu", "Moray"), ("Angsu", "Fife")])


@pytest.mark.parametrize(
    "names", [["Iran", "Iraq", "Syria", "Jordan"], ["AAFA", "AAFB", "AAFC", "AAFD", "AAFE"]]
)
def test_like_names_of_neighbours_and_of_codes_are_no_slips(names):
    assert matched(names[1:], pairwise(names)).names == tuple(sorted(names))


def test_an_area_whose_name_means_missing_is_said():
    names = ["NA", "ZA", "BW", "ZW"]
    with pytest.warns(qb.FitWarning, match="'NA' has no data, since that name means missing"):
        matched(names, pairwise(names))
    with pytest.warns(qb.FitWarning, match="area beside 'ZA' is missing.*called NA"):
        graph_of([(None, "ZA"), ("ZA", "BW")])
    with warnings.catch_warnings(action="error", category=qb.FitWarning):
        assert len(matched(pd.Categorical(names), pairwise(names))) == 4


def test_names_in_the_index_and_polygons_in_a_collection():
    clipped = squares().set_index("district")
    scrap = shapely.LineString([(0, 0), (-1, 0)])
    clipped.loc["d0", "geometry"] = shapely.GeometryCollection([clipped.geometry["d0"], scrap])
    assert model_of(clipped, None).design.sites.graph == graph_of(squares())
    assert graph_of(clipped.geometry) == graph_of(squares())


def test_polygons_that_drop_out_of_the_graph_are_said():
    with pytest.warns(qb.FitWarning, match="1 of the polygons have no name"):
        graph_of(squares().replace({"district": {"d4": None}}))
    with pytest.warns(qb.FitWarning, match="10 of the 10 polygons touch no other"):
        graph_of(squares(0.05))


def test_a_geopackage_keeps_codes_and_names_that_differ_in_case(tmp_path):
    codes = [f"0100{k}" for k in range(10)]
    data = qb.from_frame(squares().assign(code=codes, Cases=1))
    with pytest.warns(qb.FitWarning, match="'Cases' is taken.*'Cases_'"):
        data.qb.to_geopackage(tmp_path / "gpkg of cases.gpkg")
    written = geopandas.read_file(tmp_path / "gpkg of cases.gpkg").sort_values("cases")
    assert written["code"].tolist() == codes and (written["Cases_"] == 1).all()
    assert shapely.equals(written.geometry.to_numpy(), squares().geometry.to_numpy()).all()
