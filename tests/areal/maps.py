"""Graphs and surveys for the tests, and BYM2's covariance by dense algebra alone."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

import qlbayes as qb
from qlbayes.model.design import make_design
from qlbayes.model.model import Model
from qlbayes.model.roles import Roles


def lattice_pairs(width, height, prefix):
    cell = np.array([f"{prefix}{k:03}" for k in range(width * height)]).reshape(height, width)
    return [*zip(cell[:, :-1].flat, cell[:, 1:].flat), *zip(cell[:-1].flat, cell[1:].flat)]


def awkward_pairs():
    pairs = [*lattice_pairs(7, 5, "main"), *lattice_pairs(3, 2, "isle"), ("twin1", "twin2")]
    return pd.DataFrame([*pairs, ("Rockall", None), ("Foula", None)], columns=["from", "to"])


def dense_covariance(pairs):
    """The scaled pseudo-inverse of each component's Laplacian, by name."""
    names = sorted(set(pairs.stack().dropna()))
    linked = pd.DataFrame(0.0, names, names)
    for first, second in pairs.dropna().to_numpy():
        linked.loc[first, second] = linked.loc[second, first] = 1
    laplacian = np.diag(linked.sum()) - linked.to_numpy()
    covariance = np.eye(len(names))
    component = connected_components(linked.to_numpy())[1]
    for one in np.flatnonzero(np.bincount(component) > 1):
        block = np.ix_(component == one, component == one)
        inverse = np.linalg.pinv(laplacian[block], rcond=1e-10)
        covariance[block] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return pd.DataFrame(covariance, names, names)


def survey_on(pairs, rng, years=1):
    """Counts with a slope of 0.3. Three areas have no rows; of several years, some are lost."""
    covariance = dense_covariance(pairs)
    spatial = rng.multivariate_normal(np.zeros(len(covariance)), covariance, years + 1)
    latent = 0.4 * spatial[0] + 0.2 * spatial[1:] + 0.2 * rng.normal(size=len(covariance))
    data = pd.DataFrame({"district": np.tile(covariance.index, years)})
    data["year"] = np.repeat(2001 + np.arange(years), len(covariance))
    data["x"] = rng.normal(size=len(data))
    data["expected"] = rng.uniform(5, 40, len(data))
    data["cases"] = rng.poisson(data["expected"] * np.exp(0.3 * data["x"] + latent.ravel()))
    data = data[~data["district"].isin(["main008", "main020", "Foula"])]
    return data.sample(frac=1 if years == 1 else 0.9, random_state=rng).reset_index(drop=True)


FORMULA = "cases ~ x + offset(log(expected))"


def model_of(data, neighbours, **roles):
    correlation = qb.BYM2(neighbours, area="district")
    roles = Roles(family="poisson", **roles).under(correlation, data, None)
    return Model(make_design(FORMULA, data, None, roles), correlation)
