"""Small surveys with every component, and fits whose draws are made up and not sampled."""

import numpy as np
import pandas as pd
import xarray as xr
from helpers import XY
from scipy import special

import qlbayes as qb
from qlbayes.bayes.core import BayesCore
from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.result import BayesFit
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model

VALUES = {
    "field_sd": 1.2,
    "range": 1.7,
    "range[along]": 2.5,
    "range[across]": 0.8,
    "range[col]": 2.5,
    "range[row]": 0.8,
    "angle": 35.0,
    "lasting": 0.3,
    "carryover": 0.6,
    "nugget": 0.25,
    "sd[block]": 0.7,
    "sd[a/b]": 0.7,
    "sd[year]": 0.5,
    "sd[visit noise]": 0.4,
}


def survey(sites=7, years=(2001, 2002, 2003, 2005)):
    """Most sites in most years, with two rows at a few visits."""
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(0, 4, (sites, 2)), columns=XY)
    places["farm"] = np.where(np.arange(sites) < 4, "a", "b")
    frame = places.merge(pd.DataFrame({"year": years}), how="cross").drop([1, 6])
    frame = pd.concat([frame, frame[:3]], ignore_index=True)
    rows = len(frame)
    frame = frame.assign(x=rng.normal(2, 1, rows), block=rng.choice(list("pqr"), rows))
    frame = frame.assign(n=rng.integers(2, 6, rows), o=rng.normal(0, 0.3, rows))
    return frame.assign(y=rng.binomial(frame.n, 0.4), yes=rng.integers(0, 2, rows))


def describe(formula, frame, correlation=None, **roles):
    design = make_design(formula, frame, XY, Roles(**roles))
    return Model(design, correlation or qb.Exponential())


def covariance(a, b, values, shape=lambda h: np.exp(-h), p=2):
    """Of the field with its site noise, between the rows of two frames. Steps are years."""
    lags = a[list(XY)].to_numpy()[:, None] - b[list(XY)].to_numpy()
    turn = np.radians(values.get("angle", 0))
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    ranges = [value for name, value in values.items() if name.startswith("range")]
    k = shape(np.linalg.norm(lags @ axes.T / ranges, ord=p, axis=-1))
    if "lasting" in values:
        gaps = abs(a.year.to_numpy()[:, None] - b.year.to_numpy())
        k = k * (values["lasting"] + (1 - values["lasting"]) * values.get("carryover", 0.0) ** gaps)
    nugget = values.get("nugget", 0)
    return values["field_sd"] ** 2 * ((1 - nugget) * k + nugget * (lags == 0).all(axis=-1))


def matern(nu):
    def shape(h):
        u = np.sqrt(2 * nu) * np.maximum(h, 1e-12)
        return 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)

    return shape


def visits_of(model, frame):
    """One row of the frame for each visit, in the model's order."""
    first = np.unique(model.design.visit, return_index=True)[1]
    return frame.iloc[model.design.rows[first]]


def made_up_fit(model, draws=500, kept=500, spread=0.0, beta=(-0.5, 0.4)):
    """Two chains, with the parameters at `VALUES` but for a relative `spread`."""
    rng = np.random.default_rng(1)
    settings = Settings(draws, 10, 2, 1, 0.9, 2 * kept)
    parameters = {
        p.name: VALUES[p.name] * np.exp(spread * rng.normal(size=(2, draws)))
        for p in model.hyperparameters
    }
    # The same latent values in every draw, so that a prediction has a closed form.
    noise = [model.site_noise] if model.fixed_nugget != 0 and "field_sd" in parameters else []
    effects = {
        effect.name: np.tile(rng.normal(0, 0.5, effect.count), (2, kept, 1))
        for effect in [*model.effects, *noise]
    }
    field = np.tile(rng.normal(size=len(model.design.visits)), (2, kept, 1))
    statistics = xr.Dataset(
        {
            "diverging": (("chain", "draw"), np.zeros((2, draws), bool)),
            "energy": (("chain", "draw"), rng.normal(size=(2, draws))),
        }
    )
    sampled = Sampled(
        beta=beta + max(spread, 1e-6) * rng.normal(size=(2, draws, len(beta))),
        parameters=parameters,
        field=field if model.field else None,
        effects=effects,
        statistics=statistics,
        solver="made up",
        field_error=0.0,
        sampler="none",
        sampler_version="0",
    )
    return BayesFit(BayesCore.of(model, 0.95, make_priors(model, None), settings, sampled)), sampled
