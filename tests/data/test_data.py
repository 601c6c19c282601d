import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY, external, shared, table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qlbayes as qb

PLOTS = table(qb.simulate(size=(11, 9), effect=1, field_sd=2.5, seed=11))
PLOTS["depth"] = np.random.default_rng(0).normal(5, 1, len(PLOTS)).round(2)
BASE = qb.fit_ql("y ~ x", PLOTS, coords=XY)
FIXED = qb.Exponential(range=2, nugget=0.5)
prop = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def fit(frame, formula="y ~ x", **options):
    return qb.fit_ql(formula, frame, **{"coords": XY, "correlation": FIXED, **options})


def changed(column, row, value):
    frame = PLOTS.astype({column: object})
    frame.loc[row, column] = value
    return frame


@external
def test_bundled_lansing_is_the_reference_grid(woods):
    theirs = qb.from_frame(shared("lansing_24"), coords=XY)
    xr.testing.assert_equal(woods, theirs)


def test_bundled_data():
    bei, meuse = qb.datasets.load("bei"), qb.datasets.load("meuse")
    assert bei["presence"].shape == (100, 200) and dict(meuse.sizes) == {"site": 155}
    assert qb.fit_ql(bei.formula, bei).summary().loc["slope", "lower"] > 0


@prop
@given(
    seed=st.integers(0, 1000),
    flips=st.tuples(st.sampled_from([-1, 1]), st.sampled_from([-1, 1])),
    unit=st.floats(1e-3, 1e4),
    shift=st.sampled_from([0, 4.1e6]),
    swap=st.booleans(),
)
def test_answer_ignores_order_flips_shifts_and_units(seed, flips, unit, shift, swap):
    frame = PLOTS.sample(frac=1, random_state=seed)
    frame[list(XY)] = frame[list(XY)] * np.multiply(flips, unit) + shift
    data = qb.from_frame(frame, coords=XY[::-1] if swap else XY)
    found = qb.fit_ql("y ~ x", data.transpose() if seed % 2 else data)
    assert len(data.dims) == 2
    assert_allclose(found.summary(), BASE.summary(), rtol=1e-4)
    assert found.correlation.range == pytest.approx(unit * BASE.correlation.range, rel=1e-4)


@prop
@given(step=st.floats(0.2, 40), absent=st.sets(st.integers(2, 7), max_size=3), single=st.booleans())
def test_lattice_survives_rounding_and_absent_rows(step, absent, single):
    frame = PLOTS[~PLOTS["row"].isin(absent)]
    exact = frame[list(XY)] * step + 5000
    rough = exact.astype(np.float32) if single else exact.round(2)
    data = qb.from_frame(frame.assign(**rough), coords=XY)
    assert data["y"].shape == (9, 11) and int(data["y"].count()) == len(frame)
    found = fit(data, correlation=qb.Exponential(range=2 * step, nugget=0.5))
    assert_allclose(found.summary()["estimate"], fit(frame).summary()["estimate"], atol=5e-3)


def test_uneven_rows_are_not_snapped_to_a_lattice():
    assert len(qb.from_frame(PLOTS.assign(row=PLOTS["row"] * 5 // 2), coords=XY).dims) == 1


def test_trend_in_coordinates_of_millions():
    moved = PLOTS.assign(col=PLOTS["col"] * 10 + 5e6, row=PLOTS["row"] * 10.0)
    formula = "y ~ x + col + I(col**2)"
    far = fit(moved, formula, correlation=qb.Exponential(range=20, nugget=0.5))
    assert_allclose(far.summary().loc["x"], fit(PLOTS, formula).summary().loc["x"], rtol=1e-4)


def test_degrees_are_projected_only_when_declared():
    km = np.pi * 6371.0088 / 180
    frame = PLOTS.assign(
        lat=60 + (PLOTS["row"] - 5) / km, lon=(359.95 + PLOTS["col"] * 2 / km) % 360 - 180
    )
    declared = qb.fit_ql("y ~ x", qb.from_frame(frame, coords=("lon", "lat"), degrees=True))
    assert declared.correlation.range == pytest.approx(BASE.correlation.range, rel=0.01)
    assert "km" in repr(declared)
    with pytest.warns(qb.FitWarning, match="named like degrees"):
        fit(frame, coords=("lon", "lat"))
    with pytest.raises(qb.DataError, match="longitude, latitude"):
        qb.fit_ql("y ~ x", qb.from_frame(frame, coords=("lat", "lon"), degrees=True))


@pytest.mark.filterwarnings("error::qlbayes.FitWarning")
def test_planar_coordinates_can_be_declared():
    frame = PLOTS.rename(columns={"col": "long", "row": "lat"})
    data = qb.from_frame(frame, coords=("long", "lat"), degrees=False)
    assert_allclose(qb.fit_ql("y ~ x", data, correlation=FIXED).summary(), fit(PLOTS).summary())


def test_geodataframe():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(PLOTS["col"], PLOTS["row"])
    frame = geopandas.GeoDataFrame(PLOTS[["x", "y"]], geometry=points, crs=32633)
    found = qb.fit_ql("y ~ x", frame)
    assert_allclose(found.summary(), BASE.summary())
    assert_allclose(found.predict(frame)["probability"], BASE.predict(PLOTS)["probability"])
    assert "km" in repr(qb.fit_ql("y ~ x", frame.set_crs(4326, allow_override=True)))
    with pytest.warns(qb.FitWarning, match="rows are polygons.*centroid.*BYM2"):
        areas = qb.fit_ql("y ~ x", frame.set_geometry(frame.buffer(0.1)))
    assert_allclose(areas.summary(), BASE.summary(), rtol=1e-6)


def test_a_transect():
    line = table(qb.simulate(size=(120, 1), seed=1))
    one, two = qb.fit_ql("y ~ x", line, coords=["col"]), qb.fit_ql("y ~ x", line, coords=XY)
    assert_allclose(one.summary(), two.summary())
    assert one.plot().axes and two.plot("prediction").axes


def test_missing_values_are_counted():
    frame = PLOTS.drop([50, 51])
    frame.loc[[3, 4, 5], "x"] = np.nan
    found = fit(frame)
    assert found.n_obs == 94
    assert "3 rows (x: 3)" in repr(found) and "Unobserved cells: 2" in repr(found)


@pytest.mark.parametrize(
    "words",
    [
        (False, True),
        ("no", "Yes"),
        ("N", "y"),
        ("FALSE", "TRUE"),
        ("absent", " Present"),
        ("0", "1"),
    ],
)
def test_usual_responses(words):
    frame = PLOTS.assign(y=[words[int(v)] for v in PLOTS["y"]])
    assert_allclose(fit(frame).summary(), fit(PLOTS).summary())


@pytest.mark.parametrize("words", [("alive", "dead"), (1, 2)])
def test_other_pairs_need_an_event(words):
    frame = PLOTS.assign(y=[words[int(v)] for v in PLOTS["y"]])
    with pytest.raises(qb.DataError, match="event="):
        fit(frame)
    assert_allclose(
        fit(frame, event=words[0]).summary()["estimate"], -fit(PLOTS).summary()["estimate"]
    )
    assert f"Event: y = {words[1]}" in repr(fit(frame, event=words[1]))


def test_an_expression_as_the_response():
    frame = PLOTS.assign(count=3 * PLOTS["y"], status=PLOTS["y"].map({0: "alive", 1: "dead"}))
    for left in ("I(count > 0)", "{status == 'dead'}"):
        assert_allclose(fit(frame, f"{left} ~ x").summary(), fit(PLOTS).summary())


def test_factor_keeps_its_order_and_the_level_none():
    kind = pd.Categorical(np.resize(["none", "low", "high"], 99), ["none", "low", "high"])
    assert "kind = none" in repr(fit(PLOTS.drop(7).assign(kind=kind[1:]), "y ~ kind"))
    assert fit(PLOTS.assign(kind=kind.astype(str)), "y ~ kind").n_obs == 99


def test_names_with_spaces_accents_and_other_case():
    frame = PLOTS.rename(columns={"x": " pre\u0301sence de chêne", "y": "Sick"})
    found = fit(frame, "sick ~ `présence de chêne`", coords=("COL", "Row"))
    assert_allclose(found.summary(), fit(PLOTS).summary())


@pytest.mark.parametrize(
    ("frame", "formula", "options", "message"),
    [
        (changed("y", 7, 3), "y ~ x", {}, "'y'.*row 7.*trials="),
        (changed("y", 7, "yse"), "y ~ x", {}, "'yse' at row 7"),
        (PLOTS.assign(n=[1] * 98 + [0], y=1), "y ~ x", {"trials": "n"}, "exceed.*row 98"),
        (PLOTS.assign(n=4, y=0.5), "y ~ x", {"trials": "n"}, "not proportions"),
        (PLOTS.assign(y=1), "y ~ x", {}, "'y' is constant"),
        (changed("depth", 12, np.inf), "y ~ depth", {}, "'depth' is infinite at row 12"),
        (changed("depth", 12, "4.o1"), "y ~ depth", {}, "'depth'.*'4.o1' at row 12"),
        (changed("depth", 12, -999), "y ~ depth", {}, "-999 at row 12.*missing"),
        (PLOTS.assign(z=1 - PLOTS["x"]), "y ~ x + depth + z", {}, "z is collinear with x in"),
        (changed("y", 12, -999), "I(y > 0) ~ x", {}, "-999 at row 12.*missing"),
        (PLOTS.assign(z=0.1), "y ~ x + z", {}, "z is constant"),
        (PLOTS.assign(z=np.resize(["a", "A", "b"], 99)), "y ~ z", {}, "letter case"),
        (PLOTS.assign(z=np.resize(["clay", "clay.", "b"], 99)), "y ~ z", {}, "final stop"),
        (PLOTS, "y ~ np.log(x)", {}, "infinite or undefined"),
        (PLOTS, "y ~ detph", {}, "Did you mean 'depth'"),
        (PLOTS, "y ~ x +", {}, "Cannot read the formula"),
        (PLOTS, "y ~ x", {"method": "REML"}, "Did you mean 'reml'"),
        (PLOTS, "y ~ x", {"level": 95}, "between 0 and 1"),
        (PLOTS, "y ~ x", {"coords": None}, "coords="),
        (PLOTS.assign(col=1, row=1), "y ~ x", {}, "one distinct site"),
        (
            pd.concat([PLOTS] * 2),
            "y ~ x",
            {"correlation": qb.Exponential(nugget=0)},
            "repeated.*nugget",
        ),
        (
            qb.from_frame(PLOTS, coords=XY).expand_dims(time=2),
            "y ~ x",
            {},
            "extra dimension, 'time'",
        ),
    ],
)
def test_bad_input_names_the_cause(frame, formula, options, message):
    with pytest.raises(qb.DataError, match=message):
        fit(frame, formula, **options)


def test_the_fit_keeps_its_own_copy():
    data = qb.from_frame(PLOTS, coords=XY)
    found = qb.fit_ql("y ~ x", data)
    before = found.predict()
    data["x"].values[:] = 0
    xr.testing.assert_identical(found.predict(), before)


def test_from_points():
    points = pd.DataFrame({"e": [0, 0.5, 2, 1.9], "n": [0, 0.2, 1, 0.5], "kind": list("aaab")})
    grid = qb.from_points(points, coords=("e", "n"), mark="kind", shape=(4, 2))
    assert grid["a"].values.tolist() == [[1, 1, 0, 0], [0, 0, 0, 1]]
    assert grid["b"].sel(e=1.75, n=0.75) == grid["b"].sum() == 1
    with pytest.raises(qb.DataError, match="outside the bounds, at rows 2, 3"):
        qb.from_points(points, coords=("e", "n"), shape=(2, 2), bounds=(0, 0, 1, 1))


@pytest.mark.parametrize("name", ["temp.5m", "wc2.1_30s_bio_1", "depth..m.", "size.class"])
def test_dotted_names_inside_functions(name):
    frame = PLOTS.rename(columns={"depth": name})
    for formula in ("y ~ {}", "y ~ np.log({}) + I(x * 1.5)"):
        found, expected = fit(frame, formula.format(name)), fit(PLOTS, formula.format("depth"))
        assert_allclose(found.summary(), expected.summary())


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_accountants_negatives_are_named(negative):
    depth = [negative.format(value) if value < 6 else str(value) for value in PLOTS["depth"]]
    with pytest.raises(qb.DataError, match="'depth' should hold numbers.*minus sign"):
        fit(PLOTS.assign(depth=depth), "y ~ depth")
