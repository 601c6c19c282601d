"""Both fits on a graph, and what follows from them."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import SHARED, external
from numpy.testing import assert_allclose
from scipy import optimize

import qlbayes as qb
from qlbayes.cli import main
from qlbayes.fitting.graph_pairs import pairs_of
from qlbayes.linalg.graph_prior import GraphKernel
from qlbayes.linalg.plan import Plan
from tests.areal.maps import FORMULA, dense_covariance, lattice_pairs, model_of, survey_on


def options(neighbours, family="poisson"):
    return {"family": family, "correlation": qb.BYM2(neighbours, area="district")}


@pytest.fixture(scope="module")
def ql(pairs, districts):
    return qb.fit_ql(FORMULA, districts, **options(pairs))


@pytest.fixture(scope="module")
def bayes(pairs, districts):
    return qb.fit_bayes(FORMULA, districts, method="ep", seed=1, **options(pairs))


def test_a_gaussian_fit_is_dense_reml(pairs, districts):
    data = districts.assign(y=np.log(districts["cases"] / districts["expected"]))
    K = dense_covariance(pairs).loc[data["district"], data["district"]].to_numpy()
    X, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()

    def profile(share):
        inverse = np.linalg.inv(share * K + (1 - share) * np.eye(len(y)))
        beta = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
        squares = (y - X @ beta) @ inverse @ (y - X @ beta)
        logdets = np.linalg.slogdet(X.T @ inverse @ X)[1] - np.linalg.slogdet(inverse)[1]
        return logdets + (len(y) - 2) * np.log(squares), beta

    share = optimize.minimize_scalar(lambda share: profile(share)[0], bounds=(0, 1)).x
    fit = qb.fit_ql("y ~ x", data, **options(pairs, "gaussian"))
    assert 0.1 < share < 0.9
    assert 1 - fit.correlation.nugget == pytest.approx(share, abs=0.005)
    assert_allclose(fit.summary()["estimate"], profile(share)[1], atol=1e-3)


def test_a_share_of_one_does_not_make_the_slope_certain():
    """The field sums to zero in each component, so their means would then be free of error."""
    pairs = pd.DataFrame([*lattice_pairs(5, 5, "a"), *lattice_pairs(4, 4, "b")])
    data = qb.simulate(
        correlation=qb.BYM2(pairs, area="district"), family="gaussian", sigma=0.01, seed=3
    )
    data["x"] = data["district"].str.startswith("a").astype(float)
    fit = qb.fit_ql("y ~ x", data, **options(pairs, "gaussian"))
    assert fit.correlation.nugget < 0.001  # this map is such a case
    assert fit.summary().loc["x", "se"] > 0.05


@pytest.mark.parametrize("years", [1, 4])
def test_the_sparse_and_the_dense_solver_agree(pairs, years):
    data = survey_on(pairs, np.random.default_rng(4), years)
    given = options(pairs) | {"time": "year" if years > 1 else None}
    dense = qb.fit_ql(FORMULA, data, **given)
    sparse = qb.fit_ql(FORMULA, data, solver=Plan(dense_graph=0), **given)
    assert "dense" in dense.solver and "sparse" in sparse.solver
    assert_allclose(sparse.summary()[["estimate", "se"]], dense.summary()[["estimate", "se"]], 5e-3)


def test_no_order_matters(ql, pairs, districts):
    again = qb.fit_ql(FORMULA, districts[::-1], **options(pairs[::-1]))
    assert_allclose(again.summary(), ql.summary(), 1e-8)


def test_relative_risks_are_the_local_means_over_the_offset(ql, bayes, districts):
    for fit in (ql, bayes):
        risks, local = fit.relative_risks(exceeds=1.1), fit.predict()
        assert_allclose(risks["relative_risk"] * districts["expected"], local["expected_count"])
        assert_allclose(risks["upper"] * districts["expected"], local["upper"])
        assert (risks["exceedance"][risks["lower"] > 1.1] > 0.97).all()
        assert (risks["exceedance"][risks["upper"] < 1.1] < 0.03).all()
        assert list(risks.qb.summary().index) == list(districts["district"])
    assert_allclose(ql.relative_risks()["relative_risk"], risks["relative_risk"], rtol=0.1)


def test_an_area_with_no_data_leans_on_its_neighbours(ql, bayes):
    new = pd.DataFrame({"district": ["main008", "Foula"], "x": 0.0, "expected": 1.0})
    for fit in (ql, bayes):
        risks = fit.relative_risks(new)
        inland, island = np.log(risks["upper"] / risks["lower"]).values
        assert inland < island
    with pytest.raises(qb.DataError, match="'Atlantis' of 'district' is not in the graph"):
        ql.predict(new.assign(district="Atlantis"))


def test_both_give_the_spatial_share(ql, bayes):
    share = ql.correlation_summary().loc["spatial_share"]
    assert 0 <= share["lower"] <= share["estimate"] <= share["upper"] <= 1
    assert f"{share['estimate']:.2f} ({share['lower']:.2f} to" in str(ql)
    table = bayes.correlation_summary()
    assert table.loc["spatial_share", "lower"] == pytest.approx(1 - table.loc["nugget", "upper"])


def test_a_saved_fit_keeps_its_graph_and_polygons(tmp_path):
    sids = qb.datasets.load("sids")
    table = sids[["county", "deaths", "expected"]].to_dataframe().drop(columns="geometry")
    correlation = qb.BYM2(sids, area="county")
    formula = "deaths ~ offset(log(expected))"
    fit = qb.fit_ql(formula, table[5:], family="poisson", correlation=correlation)
    fit.save(tmp_path / "fit.nc")
    loaded = qb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit) and "5 areas with no data" in str(fit)

    risks = loaded.relative_risks(table[["county", "expected"]])
    risks.qb.to_geopackage(tmp_path / "risks.gpkg")
    written = qb.read(tmp_path / "risks.gpkg")
    assert_allclose(written["relative_risk"], fit.relative_risks(table)["relative_risk"])
    assert shapely.equals(*(shapely.from_wkt(d["geometry"].values) for d in (written, sids))).all()
    assert len(risks.qb.plot().axes[0].collections[0].get_paths()) == 100


def test_what_needs_distances_says_so(ql, pairs, districts):
    attempts = [
        lambda: qb.fit_ql(FORMULA, districts, method="lin-clayton", **options(pairs)),
        lambda: qb.sensitivity(ql, range=[1, 2], progress=False),
        lambda: qb.variogram(ql, directions=[0, 90]),
        lambda: qb.simulate(correlation=qb.BYM2(pairs, area="district"), covariate="gradient"),
        ql.subsample,
    ]
    for attempt in attempts:
        with pytest.raises(qb.DataError, match="distances"):
            attempt()
    with pytest.raises(qb.DataError, match="needs polygons"):
        ql.plot("residuals")


def test_too_large_a_factor_is_refused():
    graph = qb.BYM2(lattice_pairs(30, 30, "a"), area="district")
    data = pd.DataFrame({"district": graph.neighbours.names, "y": np.arange(900) % 3})
    with pytest.raises(qb.DataError, match="900 areas .* at 300 times .* GB"):
        qb.fit_ql(
            "y ~ 1", data.assign(t=data.index % 300), family="poisson", time="t", correlation=graph
        )


def test_pairs_are_classed_by_steps(pairs, districts):
    design = model_of(districts, pairs).design
    classes = pairs_of(design.sites, design.site_trials)
    names = design.table["district"]
    linked = pairs[pairs.isin(set(names)).all(axis=1)].to_numpy()
    K, y = dense_covariance(pairs), dict(zip(names, design.y))
    assert classes.distinct[1] == len(linked)
    expected = np.mean([(y[a] - y[b]) ** 2 / 2 for a, b in linked])
    assert classes.semivariance(design.y, design.y**2)[1] == pytest.approx(expected)
    expected = np.mean([(K.loc[a, a] + K.loc[b, b]) / 2 - K.loc[a, b] for a, b in linked])
    assert 1 - classes.average(GraphKernel())[1] == pytest.approx(expected)


def test_the_residual_check_sees_a_pattern_on_the_graph():
    true = qb.BYM2(lattice_pairs(15, 15, "a"), area="district")
    data = qb.simulate(correlation=true, family="poisson", exposure=50, seed=1)
    for nugget, passes in [(None, True), (0.99, False)]:
        fit = qb.fit_ql("y ~ x", data, family="poisson", correlation=true.replace(nugget=nugget))
        assert fit.check().loc["residual_correlation", "passed"] == passes


def test_broad_follows_a_smooth_hidden_cause():
    graph = qb.BYM2(lattice_pairs(20, 20, "a"), area="district")
    cause = qb.simulate(correlation=graph, covariate="smooth", covariate_range=5, seed=1)["x"]
    rng = np.random.default_rng(1)
    data = cause.to_dataframe().reset_index()
    data["y"] = rng.poisson(10 * np.exp(0.5 * data["x"]))
    data["x"] = 0.8 * data["x"] + 0.6 * rng.normal(size=len(data))
    given = {"family": "poisson", "correlation": graph}
    plain = qb.fit_ql("y ~ x", data, **given)
    assert plain.summary().loc["x", "p"] < 0.01 and plain.by_scale("x")["p_same"] < 0.01
    design = qb.fit_ql("y ~ x + broad(x)", data, **given).core.design
    x, broad = design.X[:, 1:].T
    hidden = cause.values[design.rows]
    assert np.corrcoef(broad, hidden)[0, 1] > np.corrcoef(x, hidden)[0, 1] + 0.05


def test_simulated_areas_have_the_covariance_of_bym2():
    pairs = pd.DataFrame([*lattice_pairs(3, 2, "a"), ("island", None)])
    correlation = qb.BYM2(pairs, area="district", nugget=0.3)
    data = qb.simulate(
        correlation=correlation, family="poisson", time=1500, lasting=0, carryover=0, seed=1
    )
    over_time = np.cov(np.log(data["expected_count"]).transpose("district", "time"))
    assert_allclose(over_time, 0.5**2 * 0.7 * dense_covariance(pairs), atol=0.025)


def test_cross_validation_and_a_study(pairs, districts):
    quiet = {"methods": ["glm", "ql"], "seed": 1, "progress": False, "workers": 1}
    scores = qb.cross_validate(FORMULA, districts, folds=3, block=4, **options(pairs), **quiet)
    fold = dict(zip(scores["district"].values, scores["fold"].values))
    assert fold["twin1"] == fold["twin2"] and not scores["failure"].values.any()
    true = qb.BYM2(pairs, area="district", nugget=0.2)
    study = qb.study(correlation=true, family="poisson", exposure=20, replicates=3, **quiet)
    assert (study["failure_rate"] == 0).all()


def test_the_command_line(ql, pairs, districts, tmp_path, capsys):
    districts.to_csv(tmp_path / "data.csv", index=False)
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    model = ["--formula", FORMULA, "--family", "poisson", "--area", "district"]
    files = [str(tmp_path / "data.csv"), "--neighbours", str(tmp_path / "pairs.csv")]
    assert main(["ql", *files, *model, "--json"]) == 0
    slope = json.loads(capsys.readouterr().out)["summary"][1]["estimate"]
    assert slope == pytest.approx(ql.summary().loc["x", "estimate"])


@external
@pytest.mark.parametrize("method", ["ep", pytest.param("nuts", marks=pytest.mark.slow)])
def test_scottish_lip_cancer_has_the_published_slope(method):
    data = pd.read_csv(SHARED / "data" / "scotlip.csv")
    given = options(SHARED / "data" / "scotlip_edges.csv")
    formula = "cases ~ outdoor + offset(log(expected))"
    bayes = qb.fit_bayes(formula, data, method=method, seed=1, progress=False, **given)
    slope = bayes.summary(scale="conditional").loc["outdoor"]
    assert slope["mean"] == pytest.approx(0.365, abs=0.04)  # Morris's case study in Stan
    assert slope["sd"] == pytest.approx(0.134, rel=0.15)
    ql = qb.fit_ql(formula, data, **given).summary().loc["outdoor"]
    assert abs(ql["estimate"] - slope["mean"]) < 0.75 * slope["sd"] and ql["lower"] > 0


def test_a_fit_of_shares_is_printed_without_advice_that_needs_a_range(pairs):
    graph = qb.BYM2(pairs, area="district")
    data = qb.simulate(correlation=graph, trials=30, effect=3, seed=1)
    fit = qb.fit_ql("y ~ x", data, correlation=graph, trials="n")
    assert "BYM2" in str(fit)
    assert "bootstrap" not in str(fit)
