"""A formula means what it says, one row at a time, and never runs code."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from helpers import XY
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qlbayes as qb
from qlbayes.formula.quoting import backticked
from qlbayes.model.design import Roles, make_design

RNG = np.random.default_rng(0)
PLOTS = pd.DataFrame(np.indices((12, 10)).reshape(2, -1).T, columns=XY).assign(
    y=RNG.integers(0, 2, 120),
    a=RNG.normal(size=120),
    b=RNG.uniform(1, 5, 120),
    k=RNG.integers(0, 3, 120),
    soil=RNG.choice(["clay", "sand", "it's (wet)"], 120),
    n=RNG.integers(1, 6, 120),
)
PLOTS["a b"] = RNG.normal(5, 2, 120)
PLOTS["a-b"] = RNG.normal(-9, 4, 120)
PLOTS["a_b"] = RNG.normal(size=120)
prop = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def design_of(formula, frame=PLOTS, **roles):
    return make_design(formula, frame.sample(frac=1, random_state=0), XY, Roles(**roles))


def matrix(formula, frame=PLOTS):
    """The model matrix in the frame's order, which is the order of the sites."""
    design = design_of(formula, frame)
    return pd.DataFrame(design.X, columns=design.terms)


def fit(formula, frame=PLOTS, **options):
    return qb.fit_ql(formula, frame, coords=XY, correlation=qb.Independent(), **options)


@pytest.mark.parametrize(
    "terms",
    [
        "a * soil + np.log(b)",
        "0 + soil + soil:a + {a*b}",
        "(a + `b` + k)**2 - `a`:b",
        "C(k, Sum) / a + C(soil, Treatment('sand'))",
        "C(k, contr.poly) + poly(a, 3) + I(b>2)",
        "C(k, levels=[2, 0, 1]) + C(b // 2) + scale( `a b`, ddof=0 ) + `a-b`",
        "bs(a, df=5, degree=2) + standardize(b) + np.clip(`a_b`, 0, 1)",
        "cr(a, df=4) - 1",
        "cr(a, df=3, constraints='center') + b:cc(a_b, df=3)",
    ],
)
def test_names_and_values_are_formulaics(terms):
    numbers = PLOTS.astype({"k": int if "C(k" in terms else float})
    expected = model_matrix(terms, numbers)
    ours = matrix(f"y ~ {terms}")
    assert list(ours) == list(expected)
    assert_allclose(ours, expected, atol=1e-12)


COLUMNS = st.sampled_from(["a", "b", "`a b`", "`a-b`", "a_b"])
NUMBERS = st.recursive(
    st.builds("{}({})".format, st.sampled_from(["center", "scale", "standardize"]), COLUMNS),
    lambda inner: st.one_of(
        st.builds("I({0} * {0} + {1})".format, inner, inner),
        st.builds("np.where({0} > 0, {0}, {1})".format, inner, COLUMNS),
        st.builds("scale({})".format, inner),
    ),
    max_leaves=3,
)
SHAPES = ["{}", "poly({}, 2)", "bs({}, df=4)", "cr({}, df=3)", "C({} > 0.1)", "{}:soil"]


@prop
@given(
    terms=st.lists(st.builds(str.format, st.sampled_from(SHAPES), NUMBERS), min_size=1, max_size=2),
    offset=NUMBERS,
    some=st.lists(st.integers(0, 119), min_size=1, max_size=6),
)
def test_a_row_is_encoded_alone(terms, offset, some):
    try:
        design = design_of(f"y ~ {' + '.join(terms)} + offset({offset})")
    except qb.DataError as error:
        assert "collinear" in str(error)
        return
    X, offset = design.encode(PLOTS.iloc[some], str)
    assert_allclose(X, design.X[some], atol=1e-9)
    assert_allclose(offset, design.offset[some], atol=1e-9)


def test_repeated_transforms_and_similar_names_predict_row_by_row():
    fitted = fit("y ~ I(center(a) * center(a)) + scale(`a b`) + scale(`a-b`) + a_b")
    centred = PLOTS[["a", "a b", "a-b"]]
    centred = centred - centred.mean()
    scaled = centred / centred.std()
    X = np.column_stack([np.ones(120), centred["a"] ** 2, scaled[["a b", "a-b"]], PLOTS["a_b"]])
    expected = 1 / (1 + np.exp(-X @ fitted.summary()["estimate"]))
    high = PLOTS["a"] > 0.5
    assert_allclose(fitted.predict(PLOTS[high], kind="population")["probability"], expected[high])


@pytest.mark.parametrize(
    "name",
    [
        *("yield", "class", "C", "I", "np", "log", "None", "Intercept", "1", "2019", "quoted0"),
        *(
            "area m²",
            "µg/L",
            "it's",
            'say "x"',
            "a#b",
            "a\\b",
            "a`b",
            "a~b",
            "(1|g)",
            "Sepal.Length",
        ),
    ],
)
def test_any_name_works_in_backticks(name):
    written = "`" + name.replace("`", "\\`") + "`"
    expected = matrix("y ~ b + log(b) + center(b):a + C(k)").to_numpy()
    formula = f"y ~ {written} + log({written}) + center({written}):a + C(k)"
    assert_array_equal(matrix(formula, PLOTS.rename(columns={"b": name})), expected)
    as_label = design_of(f"y ~ a + (1|{backticked(name)})", PLOTS.rename(columns={"k": name}))
    assert as_label.labels[0].name == name
    assert_array_equal(design_of(f"{written} ~ a", PLOTS.rename(columns={"y": name})).y, PLOTS["y"])


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint64", "UInt8"])
def test_small_integers_do_not_wrap(dtype):
    frame = PLOTS.assign(before=PLOTS["k"] * 60, after=PLOTS["n"] * 20)
    formula = "I(after - before > 0) ~ I(after * after) + C(before) + I(before**9):a"
    wide = design_of(formula, frame)
    narrow = design_of(formula, frame.astype({"before": dtype, "after": dtype}))
    assert_array_equal(narrow.y, frame["after"] > frame["before"])
    assert_array_equal(narrow.X, wide.X)
    assert_allclose(narrow.X[:, -1], frame["before"].astype(float) ** 9 * frame["a"])


def test_tests_add_up_and_numbers_name_levels():
    frame = PLOTS.assign(k=pd.Categorical(PLOTS["k"]))
    X = matrix("y ~ I((a > 0) + (b > 3)) + C(k, Treatment(2)) + I(k == 1):b", frame)
    assert_array_equal(X.iloc[:, 1], (PLOTS["a"] > 0) * 1 + (PLOTS["b"] > 3))
    assert_array_equal(X["C(k, Treatment(2))[T.0]"], PLOTS["k"] == 0)
    assert_array_equal(X.iloc[:, -1], (PLOTS["k"] == 1) * PLOTS["b"])


@pytest.mark.parametrize("term", ["a**2", "a^2", "(a)**3", "a*a", "a:a"])
def test_a_power_of_one_column_warns(term):
    with pytest.warns(qb.FitWarning, match=r"write I\(a\*\*\d\)"):
        assert design_of(f"y ~ a + {term}").terms == ["Intercept", "a"]


@pytest.mark.filterwarnings("error::qlbayes.FitWarning")
def test_real_powers_do_not_warn():
    assert len(design_of("y ~ (a + b)**2 + I(a**2) + I(b*b)").terms) == 6


@pytest.mark.parametrize("spline", ["cr(a, df=4)", "cc(a, df=4)"])
def test_a_cubic_spline_is_the_same_model_beside_an_intercept(spline):
    with_intercept = fit(f"y ~ {spline}").predict()["probability"]
    assert_allclose(with_intercept, fit(f"y ~ {spline} - 1").predict()["probability"], atol=1e-7)


def test_bs_goes_on_beyond_the_data_with_a_warning():
    fitted = fit("y ~ bs(a, df=3)")
    new = PLOTS[:2].assign(a=[PLOTS["a"].min() - 0.2, PLOTS["a"].max() + 0.01])
    with pytest.warns(qb.FitWarning, match=r"2 of the rows lie beyond.*bs\(a, df=3\)"):
        beyond = fitted.predict(new)["probability"]
    assert_allclose(beyond, fit("y ~ poly(a, 3)").predict(new)["probability"], atol=1e-7)


@pytest.mark.parametrize(
    "response", ["cbind(yes, no)", "cbind(yes, n - yes)", "cbind(yes, no * 1)"]
)
def test_cbind_is_trials(response):
    frame = PLOTS.assign(yes=RNG.binomial(PLOTS["n"], 0.4))
    frame["no"] = frame["n"] - frame["yes"]
    frame.loc[0, ["yes", "no", "n"]] = 0
    fit(f"{response} ~ a", frame).save("fit.nc")
    assert_allclose(qb.load("fit.nc").summary(), fit("yes ~ a", frame, trials="n").summary())
    assert "no trials: 1" in repr(qb.load("fit.nc"))
    with pytest.raises(qb.DataError, match="Leave out trials="):
        fit(f"{response} ~ a", frame, trials="k")


def test_offset_and_factor_are_as_in_r():
    frame = PLOTS.assign(total=np.log(PLOTS["b"]) + PLOTS["a_b"])
    expected = fit("y ~ a + C(k)", frame, offset="total")
    for formula, options in [
        ("y ~ a + offset(log(b)) + factor(k) + offset(a_b)", {}),
        ("y ~ offset(log(b)) + a + as.factor(k)", {"offset": "a_b"}),
    ]:
        fitted = pickle.loads(pickle.dumps(fit(formula, frame, **options)))
        assert_allclose(fitted.summary(), expected.summary())
        assert_allclose(fitted.predict(PLOTS)["lower"], expected.predict(frame)["lower"])
        assert "factor(k)[T.1]" in fitted.summary().index and "Offset: " in repr(fitted)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ te(a)", r"write s\(x\)"),
        ("y ~ ns(a, 3)", r"cr\(x"),
        ("y ~ I(a^2)", r"I\(a\*\*2\)"),
        ("y ~ relevel(soil, ref='sand')", "Treatment"),
        ("y ~ ifelse(a > 0, 1, 0)", "np.where"),
        ("y ~ as.numeric(k)", "no conversion"),
        ("y ~ poly(a, 2, raw=TRUE)", "True and False"),
        ("y ~ log(b, 10)", "log10"),
        ("y ~ I(a > 0 & b > 2)", "each test in brackets"),
        ("n > 0 ~ a", r"I\(count > 0\)"),
        ("y ~ C(k, levels=[0, 1])", "'2', which levels= does not list"),
        ("y ~ .", "Name each covariate"),
        ("y ~ d$a", "without its table"),
        ("y ~ a + Matern(1|col + row)", "correlation="),
        ("y/n ~ a", "cbind"),
        ("y ~ a:offset(b)", "term of its own"),
        ("y ~ poly(a, 10**9)", "at most 30"),
        ("y ~ bs(a, df=100000000)", "at most 200"),
        ("y ~ bs(a, degree=5000)", "at most 30"),
        ("y ~ cr(a, 1e9)", "at most 200"),
        ("y ~ (a + b)**999999999", "too high a power"),
        ("y ~ bs(a, df=100):bs(b, df=100)", "10,001 coefficients"),
        ("y ~ I(soil * 1000000000)", "needs numbers"),
        ("y ~ np.minimum(a, b, a)", "takes 2"),
        ("y ~ scale(a, center=b)", "constant is needed"),
    ],
)
def test_refusals_name_the_remedy(formula, message):
    with pytest.raises(qb.DataError, match=message):
        design_of(formula)


@pytest.mark.parametrize("string", ['"] + x["', "'", '")', "\\", "`b`", "{~|#"])
def test_a_string_is_only_ever_a_string(string):
    frame = PLOTS.assign(soil=PLOTS["soil"].replace("clay", string))
    X = matrix(f"y ~ center(soil == {string!r})", frame)
    clay = PLOTS["soil"] == "clay"
    assert_allclose(X.iloc[:, 1], clay - clay.mean())


def test_an_identifier_is_refused_before_its_matrix_is_made(monkeypatch):
    monkeypatch.setattr("qlbayes.formula.matrix.model_matrix", None)
    frame = pd.DataFrame(np.indices((300, 200)).reshape(2, -1).T, columns=XY)
    frame = frame.assign(y=frame["col"] % 2, id=frame.index, pair=frame.index // 2)
    with pytest.raises(qb.DataError, match="60,000 levels in 60,000 rows"):
        design_of("y ~ C(id)", frame)
    with pytest.raises(qb.DataError, match=r"14.4 GB.*\(1\|block\)"):
        design_of("y ~ C(pair)", frame)


DAYS = pd.Series(pd.to_datetime(np.resize(["2024-03-02", "2024-04-01", "2024-04-25"], 120)))
SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"),
    *("%d.%m.%y", "%m/%d/%y %I:%M %p", "%d-%b-%y", "%d %B %Y", "%d%b%Y", "%a, %b %d, %Y"),
]


@pytest.mark.parametrize(
    "dates",
    [DAYS, DAYS.dt.date, DAYS.dt.tz_localize("UTC"), *map(DAYS.dt.strftime, SPELLINGS)],
    ids=["datetime64", "date", "zoned", *SPELLINGS],
)
def test_dates_serve_as_times_and_as_a_trend(dates):
    frame = PLOTS.assign(date=dates)
    design = design_of("y ~ days(date)", frame, time="date")
    assert design.times.words == ["2024-03-02", "2024-04-01", "2024-04-25"]
    assert_array_equal(design.X[:, 1], np.resize([0, 30, 54], 120))
    # Alone, 02/03/2024 would be ambiguous: the fit's order of day and month holds.
    assert design.encode(frame[:2], str)[0][:, 1].tolist() == [0, 30]
    assert design.times.find(frame["date"][:2], str)[1].tolist() == [0, 1]
    with pytest.warns(qb.FitWarning, match=r"holds dates.*days\(date\)"):
        assert len(design_of("y ~ date", frame).terms) in (2, 3)
    with warnings.catch_warnings(action="error"):
        assert len(design_of("y ~ C(date)", frame).terms) == 3


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2024", "01/03/2024"], "ambiguous.*either order fits"),
        (["13/02/2024", "02/14/2024"], "ambiguous.*neither order"),
        (["2024-02-01", "2024-02-30"], "'2024-02-30' at rows 1, 3"),
        (["2024-02-01", "2024-03-01", "spring"], "'spring' at rows 2, 5"),
        (["spring", "autumn"], "cannot be put in order"),
    ],
)
def test_doubtful_dates_are_refused(dates, message):
    with pytest.raises(qb.DataError, match=message):
        design_of("y ~ a", PLOTS.assign(date=np.resize(dates, 120)), time="date")


@pytest.mark.parametrize("name", ["temp.5m", ".fitted", "a._b", "2m.temp", "wc2.1_30s_bio_1"])
def test_a_dotted_name_works_inside_a_function(name):
    data = pd.DataFrame({name: [1.0, 2, 4, 8], "c": [1, 3, 2, 5]})
    roles = Roles(family="poisson", located=False)
    design = make_design(f"c ~ log({name} * 1e-1 + .5)", data, None, roles)
    assert_allclose(np.sort(design.X[:, 1]), np.log(data[name] / 10 + 0.5))
