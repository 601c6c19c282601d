import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlbayes as qb

HERE = {"progress": False, "workers": 1}


@pytest.fixture(scope="module")
def plain():
    data = qb.simulate(size=14, field_sd=0, covariate="gradient", effect=0.3, seed=1)
    return qb.fit_ql("y ~ x", data, correlation=qb.Independent(), method="lin-clayton")


def test_without_a_field_it_gives_the_wald_answer(plain):
    table, wald = plain.bootstrap(replicates=399, seed=1, level=0.8, **HERE), plain.summary()
    # Each bound is three Monte Carlo errors.
    assert_allclose(table["critical"], stats.norm.ppf(0.9), atol=0.17)
    assert_allclose(table["p"], wald["p"], atol=0.075)
    assert_allclose(table["upper"] - table["estimate"], table["critical"] * wald["se"])


def test_the_interval_and_the_test_agree_at_every_level(plain):
    for level in (0.2, 0.5, 0.7, 0.9):
        table = plain.bootstrap(replicates=19, seed=2, level=level, **HERE)
        assert (table["p"] <= 1 - level + 1e-9).equals(table["lower"] * table["upper"] > 0)


def test_a_seed_gives_one_answer_wherever_it_runs(plain, threads):
    here = plain.bootstrap(replicates=19, **HERE)
    options = {"replicates": 19, "seed": here.attrs["seed"], "progress": False}
    pd.testing.assert_frame_equal(plain.bootstrap(client=threads, **options), here)


def test_too_few_replicates_are_refused(plain):
    with pytest.raises(qb.DataError, match="99% interval needs at least 99"):
        plain.bootstrap(replicates=98, level=0.99)


def test_maps_that_separate_count_and_no_interval_is_shortened():
    frame = pd.DataFrame({"col": np.arange(20), "x": np.arange(20) % 2, "y": 0})
    frame.loc[[4, 11], "y"] = 1
    options = {"correlation": qb.Independent(), "method": "lin-clayton"}
    fit = qb.fit_ql("y ~ x", frame, coords=["col"], **options)
    table = fit.bootstrap(replicates=99, seed=1, **HERE)
    # A group of 10 has no event with the chance 0.9^10, so one of two has none on 58% of maps.
    assert table.attrs["redrawn"] == 0 and 43 < table.attrs["separated"] < 72
    assert np.isfinite(table).all(axis=None)
    assert (table["upper"] >= fit.summary()["upper"] - 1e-9).all()


def test_maps_with_no_root_are_drawn_again_and_counted(plain, monkeypatch):
    refit, fails = plain.core.refit, itertools.cycle([True, False])

    def every_other(y):
        if next(fails):
            raise qb.FitError("No root.")
        return refit(y)

    monkeypatch.setattr(plain.core, "refit", every_other)
    with pytest.warns(qb.FitWarning, match="19 of 38 maps"):
        assert plain.bootstrap(replicates=19, seed=1, **HERE).attrs["redrawn"] == 19


@pytest.mark.parametrize(
    ("options", "noted"),
    [({"effect": 2.5}, True), ({"effect": 0}, False), ({"effect": 1, "family": "poisson"}, False)],
)
def test_the_printed_fit_points_to_it_for_a_large_effect_under_a_field(options, noted):
    data = qb.simulate(covariate="smooth", seed=1, **options)
    fit = qb.fit_ql("y ~ x", data, family=options.get("family", "binomial"))
    assert (".bootstrap()" in str(fit)) == noted
