"""Times as people write them, and the guards on new rows."""

import warnings
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qlbayes as qb

XY = ("x", "y")
rng = np.random.default_rng(5)
WHEN = np.repeat(np.arange(4), 20)
PLOTS = pd.DataFrame(np.tile(rng.uniform(0, 100, (20, 2)), (4, 1)), columns=XY)
PLOTS["o"] = rng.uniform(2, 3, 80)
PLOTS["c"] = rng.poisson(np.exp(PLOTS["o"] + np.sin(PLOTS["x"] / 15 + WHEN / 2) / 2))
SEASONS = ["winter", "spring", "summer", "autumn", "next winter", "next spring"]


def at(times):
    return PLOTS.assign(t=pd.Series(times).iloc[WHEN].array)


def fit(frame, formula="c ~ 1", **options):
    options = {"time": "t", "correlation": qb.Exponential(range=20), **options}
    return qb.fit_ql(formula, frame, coords=XY, family="poisson", offset="o", **options)


def counts(found, new=None):
    return found.predict(new)["expected_count"].values


@pytest.fixture(scope="module")
def counted():
    return fit(at([2010.1, 2011.1, 2012.1, 2014.1]))


@pytest.mark.parametrize(
    "times",
    [
        [202311, 202312, 202401, 202403],
        ["2023-Q3", "2023 Q4", "Q1 2024", "2024q3"],
        pd.period_range("2023Q3", periods=5, freq="Q").delete(3),
        pd.period_range("2023-12-20", periods=5, freq="W").delete(3),
        ["2023-W51", "2023-W52", "2024-W01", "2024-W03"],
        ["Autumn 2023", "winter 2023/24", "2024 spring", "fall 2024"],
        ["Nov2023", "2023 december", "01-2024", "2024_03"],
        ["3Q2023", "4Q2023", "1Q2024", "3Q2024"],
        ["2023H1", "2023-H2", "2024H1", "2025 H1"],
        ["2010/11", "2011/12", "2012/13", "2014/15"],
        pd.Categorical([*SEASONS[:3], SEASONS[4]], SEASONS, ordered=True),
        pd.Categorical([11, 12, 1, 3], [11, 12, 1, 2, 3], ordered=True),
        pd.Categorical([2001, 2002, 2003, 2005], ordered=True),
        np.float32([2010.1, 2011.1, 2012.1, 2014.1]),
    ],
    ids=lambda times: str(times[0]),
)
def test_each_spelling_gives_the_same_steps(times, counted):
    frame = at(times)
    fit(frame).save("fit.nc")
    found = qb.load("fit.nc")
    assert_allclose(found.core.design.times.steps, [0, 1, 2, 4])
    last = frame[WHEN == 3].astype({"t": str})
    assert_allclose(counts(found, last), counts(counted)[WHEN == 3], rtol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        [202351, 202352, 202401, 202402],
        [2023.11, 2023.12, 2024.01, 2024.02],
        ["2023.9", "2023.10", "2023.11", "2023.12"],
        [2023.3, 2023.4, 2024.1, 2024.2],
        [112023, 122023, 12024, 22024],
        [2311, 2312, 2401, 2402],
        [231130, 231215, 240101, 240115],
        [30112023, 15122023, 1012024, 15012024],
        [2023113012, 2023113018, 2023120100, 2023120106],
    ],
)
def test_other_numbers_that_jump_at_new_year_are_said(times):
    with pytest.warns(qb.FitWarning, match="jumps at each new year"):
        fit(at(times))


def test_a_short_year_is_never_in_the_future():
    year = datetime.now().year
    years = [year - 98, year - 60, year - 30, year - 1]
    found = fit(at([f"25 May {each % 100:02d}" for each in years]))
    assert found.core.design.times.words == [f"{each}-05-25" for each in years]


@pytest.mark.parametrize(("mark", "month"), [("-", "%m"), ("/", "%m"), (".", "%m"), ("-", "%b")])
def test_a_year_that_could_come_first_is_refused(mark, month):
    dates = pd.to_datetime(["2019-05-14", "2019-06-20", "2019-07-03", "2019-08-25"])
    with pytest.raises(qb.DataError, match="year could come first"):
        fit(at(dates.strftime(mark.join(["%y", month, "%d"]))))
    found = fit(at(dates.strftime(mark.join(["%d", month, "%y"]))))
    assert found.core.design.times.words == list(dates.strftime("%Y-%m-%d"))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_effects_take_any_date(spelling):
    dates = pd.date_range("2020-01-25", periods=4, freq="20D")
    found = fit(at(dates.strftime(spelling)), "c ~ days(t)", time=None)
    intercept, slope = found.summary()["estimate"]
    for values, days in [
        (None, [0, 20, 40, 60]),
        (["2020-01-30", dates[1]], [5, 20]),
        (np.array(["2020-02-01"], "M8[ns]"), [7]),
    ]:
        curve = found.effects("t", values=values)
        expected = np.exp(PLOTS["o"]).mean() * np.exp(intercept + slope * np.array(days))
        assert_allclose(curve["mean"], expected)
    assert curve.qb.plot().axes
    curve.to_netcdf("curve.nc")


def test_new_rows_get_the_guards_of_the_fit(counted):
    new = at([2010.1, 2011.1, 2012.1, 2014.1]).head(3)
    for column in ("o", "t"):
        with pytest.raises(qb.DataError, match=f"'{column}' has -9999"):
            counted.predict(new.assign(**{column: -9999}))
    with pytest.warns(qb.FitWarning, match="offset, o, is .* logged"):
        counted.predict(new.assign(o=np.exp(new["o"])))
    with pytest.warns(qb.FitWarning, match="far from the fit's times"):
        counted.predict(new.assign(t=14))
    with warnings.catch_warnings(action="error", category=qb.FitWarning):
        counted.predict(new.assign(o=0, t=2020))
        assert_allclose(counts(counted, new.astype({"t": "f4"})), counts(counted, new))


@pytest.mark.parametrize("stray", [0, 20222, 202400])
def test_a_time_that_is_unlike_the_others_is_said(stray):
    others = [202311, 202312, 202401] if stray == 202400 else [2020, 2021, 2022]
    with pytest.warns(qb.FitWarning, match=f"has '{stray}' at rows 60, .* unlike its other"):
        fit(at([*others, stray]))


@pytest.mark.parametrize(
    "times", [[0, 7, 28, 90], [1905, 1910, 2005, 2010], [2020.3, 2021.5, 2022.4, 2024.9]]
)
def test_ordinary_numbers_are_not_questioned(times, recwarn):
    assert fit(at(times)).core.design.times.values.tolist() == times
    assert not [caught for caught in recwarn if "plain number" in str(caught.message)]


@pytest.mark.parametrize("code", ["1900-01-01", "1970-01-01", "9999-12-31"])
def test_a_code_for_no_date_is_refused(code):
    frame = at(["2020-01-01", "2020-02-01", "2020-03-01", code])
    for formula, time in [("c ~ 1", "t"), ("c ~ days(t)", None)]:
        with pytest.raises(qb.DataError, match=f"has {code} at rows 60, .* code for no date"):
            fit(frame, formula, time=time)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("formula", "time"), [("c ~ 1", "t"), ("c ~ days(t)", None)])
def test_a_far_date_in_new_rows_is_said(formula, time):
    frame = at(pd.date_range("1970-01-01", periods=4, freq="30D"))
    with pytest.warns(qb.FitWarning, match="'9999-12-31' at row.*far from the fit's"):
        fit(frame, formula, time=time).predict(frame.head(2).assign(t="9999-12-31"))


@pytest.mark.parametrize("code", [99999999, -(2**31)])
def test_the_remedy_for_a_long_code_has_all_its_digits(code):
    with pytest.raises(qb.DataError, match=rf"missing=\[{code}\]"):
        fit(at([20231130, 20231201, 20231202, code]))
