"""Labels keep their text, from the file to the fit, the saved file and prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qlbayes as qb

XY = ("x", "y")
rng = np.random.default_rng(3)
CODE = np.arange(72) % 6
PLOTS = pd.DataFrame(rng.uniform(0, 100, (72, 3)).round(1), columns=["x", "y", "z"])
PLOTS["z"] = PLOTS["z"] / 50 - 1
PLOTS["c"] = rng.poisson(np.exp(1.5 + np.linspace(-1, 1, 6)[CODE]))
SPELLINGS = [
    ["1.1", "1.10", "1.2", "1.20", "2", "2.0"],
    ["01", "1", "001", "02", "10", "9b"],
    ["01", "02", "03", "04", "1e3", "10"],
    [str(202405310000000001 + k) for k in range(6)],
    ["none", "1", "2", "t", "f", "?"],
]
USES = [
    pytest.param("c ~ z + (z|plot)", {}, marks=pytest.mark.slow),
    ("c ~ z + (1|plot)", {}),
    ("c ~ z + C(plot)", {}),
    ("c ~ z", {"groups": "plot"}),
]
pytestmark = pytest.mark.filterwarnings("error:The fit never saw")


def plots(levels):
    return PLOTS.assign(plot=np.array(levels)[CODE])


def through_file(frame):
    frame.to_csv("plots.csv", index=False)
    return qb.read("plots.csv", coords=XY)


def fit(formula, data, **options):
    correlation = qb.Exponential(range=10)
    return qb.fit_ql(formula, data, coords=XY, family="poisson", correlation=correlation, **options)


def counts(found, new=None):
    return found.predict(new)["expected_count"].values


@pytest.mark.parametrize(("formula", "options"), USES)
def test_renaming_levels_changes_no_number(formula, options):
    expected = counts(fit(formula, plots(list("abcdef")), **options))
    for levels in SPELLINGS:
        frame = plots(levels)
        found = fit(formula, through_file(frame), **options)
        if levels is SPELLINGS[2]:
            found.save("fit.nc")
            found = qb.load("fit.nc")
        assert_allclose(counts(found), expected, rtol=1e-4)
        for some in (CODE == 0, CODE < 3):
            assert_allclose(counts(found, frame[some]), expected[some], rtol=1e-4)
        some = CODE == 1
        assert_allclose(counts(found, through_file(frame[some])), expected[some], rtol=1e-4)


def test_coefficients_are_named_by_the_text_in_the_order_of_the_numbers():
    found = fit("c ~ C(plot, Treatment(2))", through_file(plots(SPELLINGS[2])))
    levels = [term.split("[T.")[1][:-1] for term in found.summary().index[1:]]
    assert levels == ["01", "03", "04", "10", "1e3"]


def test_the_same_text_is_a_number_where_one_is_wanted():
    typed = plots(SPELLINGS[0])
    numbers = typed.astype({"plot": float})
    for formula in ("c ~ plot", "c ~ log(plot) + offset(plot)"):
        assert_allclose(
            fit(formula, through_file(typed)).summary(), fit(formula, numbers).summary()
        )
    assert (
        through_file(plots(["1.10", "2.50", "-0.00", "0.00", "3.25", "NA"]))["plot"].dtype == float
    )


@pytest.mark.parametrize("dtype", ["int64", "Int64"])
def test_long_integers_on_a_lattice_with_a_gap(dtype):
    frame = PLOTS.assign(x=np.arange(72) % 9, y=np.arange(72) // 9, plot=2**60 + CODE)
    frame = frame.astype({"plot": dtype}).drop(20)
    found = fit("c ~ C(plot)", frame)
    assert found.summary().index[-1] == f"C(plot)[T.{2**60 + 5}]"
    assert np.isfinite(counts(found, frame)).all()


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (range(1, 7), [f"{k:02d}" for k in range(1, 7)]),
        ([f"{k:02d}" for k in range(1, 7)], np.arange(1.0, 7)),
        (np.arange(11, 17) / 10, (np.arange(11, 17) / 10).astype("f4")),
        (pd.date_range("2020-05-08", periods=6), [f"2020-05-{k:02d}" for k in range(8, 14)]),
        ([f"{k}/05/2020" for k in range(8, 14)], pd.date_range("2020-05-08", periods=6)),
    ],
)
@pytest.mark.parametrize("formula", ["c ~ (1|plot)", "c ~ C(plot)"])
def test_numbers_and_dates_find_their_level(formula, fitted, new):
    found = fit(formula, plots(fitted))
    assert_allclose(counts(found, plots(new)), counts(found))


def test_a_number_that_could_be_two_levels_is_refused():
    frame = plots(SPELLINGS[0])
    with pytest.raises(qb.DataError, match=r"could be any of the fit's levels '1\.1', '1\.10'"):
        fit("c ~ (1|plot)", frame).predict(frame.astype({"plot": float}))


def test_a_new_level_is_said():
    frame = plots(["1.1", "1.2", "1.3", "1.4", "1.5", "1.6"])
    new = frame.head(3).assign(plot=["1.10", "1.2", None])
    with pytest.warns(qb.FitWarning, match="level '1.10' of 'plot', which 1 of the 3 rows"):
        fit("c ~ (1|plot)", frame).predict(new)
    with pytest.raises(qb.DataError, match=r"level '1\.10'"):
        fit("c ~ C(plot)", frame).predict(new)


def test_levels_that_differ_in_case_stay_apart(recwarn):
    frame = plots(list("aAbBcC"))
    assert "6 levels" in repr(fit("c ~ (1|C(plot))", frame))
    assert not [caught for caught in recwarn if "letter case" in str(caught.message)]
    with pytest.warns(qb.FitWarning, match="letter case.*kept apart"):
        assert "6 levels" in repr(fit("c ~ (1|plot)", frame))


def test_areas_keep_their_text_in_files():
    names = ["01", "1", "1.1", "1.10", "02", "003"]
    pd.DataFrame({"a": names[:-1], "b": names[1:]}).to_csv("pairs.csv", index=False)
    assert set(qb.BYM2("pairs.csv", area="plot").neighbours.names) == set(names)
    pd.DataFrame({"a": [1, 2, 4], "b": [2, 3, None]}).to_csv("pairs.csv", index=False)
    assert qb.BYM2("pairs.csv", area="plot").neighbours.names == ("1", "2", "3", "4")


def test_marks_of_points_keep_their_text():
    maps = qb.from_points(plots(SPELLINGS[0]), coords=XY, mark="plot", shape=(2, 2), counts=True)
    assert {name: int(maps[name].sum()) for name in maps} == dict.fromkeys(SPELLINGS[0], 12)


@pytest.mark.parametrize("levels", [SPELLINGS[0], SPELLINGS[2], list("123456")])
def test_a_column_that_is_compared_with_text_is_a_label(levels):
    found = fit(f"c ~ I(plot == {levels[1]!r})", through_file(plots(levels)))
    expected = fit("c ~ chosen", PLOTS.assign(chosen=1.0 * (CODE == 1)))
    assert_allclose(counts(found, plots(levels)), counts(expected), rtol=1e-6)


def test_labels_and_coordinates_can_be_in_the_index():
    frame = plots(SPELLINGS[0])
    indexed = frame.set_index(["x", "y", "plot"])
    assert qb.from_frame(indexed, coords=XY)["plot"].values.tolist() == frame["plot"].tolist()
    expected = fit("c ~ C(plot)", frame).summary()
    assert_allclose(fit("c ~ C(plot)", frame.set_index("plot")).summary(), expected)
