"""The sampler's approximation of the field, its limits, and its runs on made-up and real data."""

import numba
import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, XY, external, shared
from numba.core import event
from numpy.testing import assert_allclose
from regression.released import survey

import qlbayes as qb
from qlbayes.bayes.nuts import fields, pilot, sampler
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.reparameterisation import Reparameterisation
from qlbayes.bayes.nuts.terms import FieldPart
from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.spatial.vecchia.ordering import nearest_earlier

ROTATED = qb.Exponential(range=(None, None), angle=None)


def field_parts(frame, correlation, **roles):
    model = Model(make_design("y ~ x", frame, XY, Roles(**roles)), correlation)
    terms = Posterior.of(model, make_priors(model, None)).terms
    return [term for term in terms if isinstance(term, FieldPart)]


def implied_correlation(part, values):
    """Between visits, by dense algebra from the weights."""
    sets, weights = part.sets, part.weights(values)
    W = sets.matrix(sets.on_members(weights)).toarray()
    root = np.linalg.inv(np.eye(len(W)) - W)[part.node_of_visit] * weights[sets.sd_at]
    return root @ root.T


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("new_sites", [False, True])
def test_a_fading_field_is_near_the_dense_one_and_knows_its_error(scattered, new_sites):
    years = [1, 2, 3, 5, 6]
    if new_sites:
        frame = survey(18, scattered)
        frame["year"] = np.random.default_rng(0).choice(years, len(frame))
    else:
        frame = survey(9, scattered).merge(pd.Series(years, name="year"), how="cross")
    first = field_parts(frame, qb.Exponential(), time="year")[1]
    values = {"range": 3, "lasting": 0, "carryover": 0.6}
    space = first.space.good_enough(values, [values], fading=True)
    chosen = FieldPart.of(first.model, space, fading=True)
    visits = first.model.design.visits
    xy = visits.sites.xy[visits.site]
    steps = visits.steps[visits.time]
    exact = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=-1) / 3)
    exact *= 0.6 ** np.abs(steps[:, None] - steps)
    worst = np.abs(implied_correlation(chosen, values) - exact).max()
    assert worst / 2.5 < space.error(values) <= worst + 1e-9  # it looks only from some probes
    assert worst < 0.05
    assert len(chosen) == len(visits)


def test_a_streaked_field_gets_neighbours_along_its_streaks():
    first = field_parts(survey(13), ROTATED)[0].space
    values = {"range[along]": 12, "range[across]": 1, "angle": 40}
    chosen = first.good_enough(values, [values], fading=False)
    assert chosen.error(values) < fields.AIM < first.error(values)
    assert chosen.anisotropic and chosen.like.angle == 40


def test_neighbours_are_the_nearest_earlier_points_of_the_same_group():
    rng = np.random.default_rng(1)
    points = rng.random((300, 3)) * 1000
    group = rng.choice(3, 300, p=[0.02, 0.18, 0.8])
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    distance[~np.tri(300, k=-1, dtype=bool) | (group[:, None] != group)] = np.inf
    expected = np.argsort(distance, axis=1)[:, :7]
    expected[np.isinf(np.sort(distance, axis=1)[:, :7])] = 300
    assert np.array_equal(nearest_earlier(points, group, 7), expected)


@pytest.mark.parametrize(
    ("side", "options", "message"),
    [
        (72, {"correlation": ROTATED}, "5,184 sites at every step.*Fix the angle"),
        (200, {"time": "year"}, "tables would need about"),
    ],
)
def test_limits_are_met_before_any_fitting(side, options, message, monkeypatch):
    monkeypatch.setattr("qlbayes.bayes.nuts.sampler.find_coordinates", None)
    frame = survey(side, scattered=True)
    frame["year"] = np.arange(len(frame)) % 6
    with pytest.raises(qb.DataError, match=message):
        qb.fit_bayes("y ~ x", frame, coords=XY, **options)


@pytest.mark.parametrize("length", [{"draws": 10**8}, {"tune": 10**8}, {"chains": 10**5}])
def test_a_run_too_long_for_memory_is_refused(length):
    with pytest.raises(qb.DataError, match="GB of memory.*Lower draws, tune or chains"):
        qb.fit_bayes("y ~ x", survey(4), coords=XY, **length)


def test_a_model_that_ep_refuses_has_the_same_posterior(monkeypatch):
    options = QUICK | {"coords": XY, "trials": "n", "draws": 400}
    usual = qb.fit_bayes("y ~ x", survey(5, most_trials=9), **options).summary()

    def refuse(*_):
        raise qb.DataError("too large")

    monkeypatch.setattr(pilot, "Search", refuse)
    without = qb.fit_bayes("y ~ x", survey(5, most_trials=9), **options).summary()
    assert not without.equals(usual)
    assert ((without["mean"] - usual["mean"]).abs() < 0.25 * usual["sd"]).all()


def test_a_field_is_sampled_again_if_the_pilot_gave_it_too_few_neighbours(monkeypatch):
    streaks = qb.Exponential(range=(30, 1), angle=40)
    model = Model(make_design("y ~ x", survey(13), XY, Roles()), streaks)
    posterior = Posterior.of(model, make_priors(model, None))
    assert posterior.field_error({"field_sd": np.ones(1)}) > 0.05
    poor = Reparameterisation(posterior, pilot.first_guess(posterior))
    monkeypatch.setattr(sampler, "find_coordinates", lambda _: poor)
    settings = Settings(20, 20, 1, 1, 0.8, 10)
    sampled = sampler.Sampler(model, posterior.priors).run(settings, progress=False, cores=1)
    assert sampled.field_error < 0.02


def test_it_says_once_that_it_is_compiling(capsys):
    with event.install_listener("numba:compile", sampler._Notice()):
        numba.njit(lambda: 1)()
        numba.njit(lambda: 2)()
    assert capsys.readouterr().err.count("Compiling the sampler") == 1


@pytest.mark.slow
def test_an_estimated_angle_turns_with_the_map():
    streaks = qb.Exponential(range=(8, 1), angle=175)  # so that its draws straddle 180
    data = qb.simulate(size=6, scattered=True, trials=60, correlation=streaks, seed=1)
    frame = data.to_dataframe().reset_index()
    places = (frame["col"] + 1j * frame["row"]).to_numpy() * np.exp(1j * np.radians(70))
    turned = frame.assign(col=places.real, row=places.imag)
    options = QUICK | {"coords": XY, "trials": "n", "correlation": ROTATED, "draws": 300}
    before, after = (
        qb.fit_bayes("y ~ x", rows, **options).correlation_summary() for rows in (frame, turned)
    )
    gaps = after["mean"] - before["mean"]
    gaps["angle"] = (gaps["angle"] - 70 + 90) % 180 - 90
    assert (gaps.abs() < 0.35 * before["sd"]).all()
    assert before.loc["range[along]", "mean"] > before.loc["range[across]", "mean"]


@pytest.mark.slow
def test_default_chains_are_run_with_shorter_steps_after_divergences():
    data = qb.simulate(size=6, seed=1)
    run = {"chains": 2, "seed": 1, "progress": False, "target_accept": 0.1}
    once = qb.fit_bayes("y ~ x", data, draws=1000, **run)
    again = qb.fit_bayes("y ~ x", data, **run)
    assert not once.check().loc["divergences", "passed"]
    assert again.check().loc["divergences", "passed"]


@external
@pytest.mark.parametrize(
    ("name", "formula", "options", "estimates", "errors"),
    [
        (
            "gambia",
            "pos ~ I(age/365) + netuse + treated + (1|village)",
            {},
            [0.245, -0.433, -0.467],
            [0.045, 0.160, 0.209],
        ),
        ("ovenbird", "count ~ pforest + (1|route)", {"family": "poisson"}, [2.525], [0.225]),
    ],
)
def test_random_intercepts_agree_with_glmmtmb(name, formula, options, estimates, errors):
    frame = shared(name).rename(columns={"long": "x", "lat": "y"})
    run = QUICK | {"draws": 500, "coords": ("x", "y"), "correlation": qb.Independent()}
    slopes = qb.fit_bayes(formula, frame, **options, **run).summary("conditional").iloc[1:]
    assert (np.abs(slopes["mean"] - estimates) < 0.35 * np.array(errors)).all()
    assert_allclose(slopes["sd"], errors, rtol=0.2)
