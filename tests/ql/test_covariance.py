"""The working covariance against the dense matrix of all single trials, under every solver."""

import numpy as np
import pandas as pd
import pytest
from helpers import XY
from numpy.testing import assert_allclose
from scipy import linalg

import qlbayes as qb
from qlbayes.linalg.banded import Banded
from qlbayes.linalg.base import Diagonal
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.fft import Fourier
from qlbayes.linalg.iterative import Iterated, Lanczos
from qlbayes.linalg.kalman import Kalman
from qlbayes.linalg.over_time import OverTime
from qlbayes.linalg.plan import RowSolver
from qlbayes.linalg.vecchia import Vecchia
from qlbayes.linalg.woodbury import SparseWoodbury, Woodbury
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.ql.covariance import Structure, Variances, WorkingCovariance

SHAPES = {
    qb.Exponential: lambda h: np.exp(-h),
    qb.Matern: lambda h: (1 + np.sqrt(3) * h) * np.exp(-np.sqrt(3) * h),
    qb.Spherical: lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0),
}
SOLVERS = {
    "dense": Dense,
    "FFT": lambda sites, _: Fourier(sites),
    "Vecchia": lambda sites, kernel: Vecchia(sites, kernel, len(sites)),
    "Vecchia with site noise": lambda v, kernel: Vecchia(v, kernel, len(v), site_noise=True),
    "Kalman": lambda visits, _: Kalman(visits),
    "banded": lambda sites, kernel: Banded(sites, kernel, 10**6),
}
VALUES = {"lasting": 0.4, "carryover": 0.6}
JOINED = {SOLVERS["Vecchia"]: (), SOLVERS["Kalman"]: ("site", "time")}
SLOPES = np.array([[0.8, 0], [-0.3, 0.5]])  # a Cholesky factor
ALONG, ACROSS, ANGLE = 6, 2, 30


def survey(repeats, most_trials):
    rng = np.random.default_rng(repeats)
    time, col, row = np.indices((repeats, 7, 6)).reshape(3, -1)
    frame = pd.DataFrame({"col": 1.5 * col, "row": row, "year": np.array([0, 1, 2, 4.5])[time]})
    frame = frame[rng.random(len(frame)) > 0.15].reset_index(drop=True)
    frame["n"] = rng.integers(1, most_trials + 1, len(frame))
    frame["y"] = rng.binomial(frame["n"], 0.4)
    frame["a"] = rng.integers(0, 4, len(frame))  # varies within a site
    return frame.assign(b=frame["col"] // 3, c=frame["row"] // 2, t=rng.normal(size=len(frame)))


def dense(frame, family, loadings, variances, over_time):
    """The covariance of the single trials, and the matrix that takes their means by row."""
    row = np.repeat(np.arange(len(frame)), frame["n"])
    trials, w = frame.iloc[row], loadings[row]

    def gap(name):
        return trials[name].to_numpy()[:, None] - trials[name].to_numpy()

    def same(*names):
        return np.all([gap(name) == 0 for name in names], axis=0)

    shared = np.zeros((len(row), len(row)))
    if family is not None:
        lag = (gap("col") + 1j * gap("row")) * np.exp(-1j * np.radians(ANGLE))
        field = SHAPES[family](np.hypot(lag.real / ALONG, lag.imag / ACROSS))
        shared += variances[FIELD] * field * (0.4 + 0.6 * 0.6 ** abs(gap("year") * over_time))
    levels = {"site noise": XY, "visit noise": (*XY, "year"), "b:c": ("b", "c")}
    for name in variances.keys() - {FIELD, RESIDUAL}:
        if name == "1 + t|a":
            root = np.column_stack([np.ones(len(row)), trials["t"]]) @ SLOPES
            shared += variances[name] * same("a") * (root @ root.T)
        else:
            shared += variances[name] * same(*levels.get(name, [name]))
    matrix = shared * np.outer(w, w) + np.diag(1 + w**2 * (variances[RESIDUAL] - 1))
    return matrix, (row == np.arange(len(frame))[:, None]) / frame["n"].to_numpy()[:, None]


def compare(formula, family, solver, repeats, most_trials, time=None, kind=Woodbury):
    frame = survey(repeats, most_trials)
    design = make_design(formula, frame, XY, Roles(trials="n", time=time))
    request = family(range=(ALONG, ACROSS), angle=ANGLE) if family else qb.Independent()
    model = Model(design, request)
    layout, rng = Structure.of(model), np.random.default_rng(1)
    kernel = model.field.kernel(VALUES if time else {}) if family else None
    names = [*layout.effects, RESIDUAL, *[FIELD] * bool(family)]
    variances = dict(zip(names, rng.uniform(0.1, 0.9, len(names))))
    loadings = rng.uniform(0.05, 1, design.n_obs)
    joined = JOINED.get(solver, ("site",))
    if time and kind is Iterated:
        joined = ("site",)
        made = OverTime(design.visits, solver(design.sites, kernel))
    else:
        made = solver(design.visits if time else design.sites, kernel) if family else Diagonal()
    solver = RowSolver(made, kind, joined)
    shapes = {"1 + t|a": SLOPES}
    covariance = WorkingCovariance(layout, solver, loadings, Variances(kernel, variances, shapes))

    rows = design.source.table.iloc[design.rows]
    if "year" not in rows:
        rows = rows.assign(year=0)
    matrix, means = dense(rows.astype({"n": int}), family, loadings, variances, bool(time))
    of_means, count = means @ matrix @ means.T, design.n_obs
    b = rng.normal(size=(count + len(layout.pooled), 3))
    assert_allclose(covariance.multiply(b)[:count], of_means @ b[:count], atol=1e-6)
    assert_allclose(covariance.solve(b)[:count], linalg.solve(of_means, b[:count]), atol=1e-4)
    if kind is Iterated or isinstance(made, Fourier):
        return

    def logdet(variances):
        matrix = dense(rows.astype({"n": int}), family, loadings, variances, bool(time))[0]
        return np.linalg.slogdet(matrix)[1]

    assert covariance.logdet == pytest.approx(
        logdet(variances), abs=1e-3 if kind is Lanczos else 1e-5
    )
    for name in names:
        nudged = variances | {name: variances[name] + 1e-5}
        ours = covariance.at(Variances(kernel, nudged, shapes)).logdet_near(covariance)
        ours -= covariance.logdet
        assert ours == pytest.approx(
            logdet(nudged) - logdet(variances), rel=5e-3 if kind is Lanczos else 1e-3
        )


@pytest.mark.parametrize(("repeats", "most_trials"), [(1, 1), (1, 4), (3, 3)])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ (1|a) + (1|b/c)", "y ~ (t|a) + (1|b)"])
@pytest.mark.parametrize(
    ("family", "solver"),
    [
        (qb.Exponential, "dense"),
        (qb.Matern, "dense"),
        (qb.Exponential, "FFT"),
        (qb.Spherical, "FFT"),
        (qb.Exponential, "Vecchia"),
        (qb.Spherical, "banded"),
        (None, "dense"),
    ],
)
def test_a_rotated_field_and_random_intercepts(family, solver, formula, repeats, most_trials):
    compare(formula, family, SOLVERS[solver], repeats, most_trials)


@pytest.mark.parametrize("most_trials", [1, 3])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ (1|a)"])
@pytest.mark.parametrize("solver", ["dense", "Kalman", "FFT", "Vecchia"])
def test_a_field_over_uneven_times(solver, formula, most_trials):
    kind = Woodbury if solver in ("dense", "Kalman") else Iterated
    compare(formula, qb.Exponential, SOLVERS[solver], 4, most_trials, "year", kind)


def test_many_levels_by_conjugate_gradients():
    compare("y ~ (1|a) + (1|b/c)", qb.Exponential, SOLVERS["FFT"], 2, 2, kind=Iterated)


@pytest.mark.parametrize("solver", ["Vecchia", "Vecchia with site noise"])
def test_vecchia_over_time_with_the_sites_as_an_effect_or_in_its_noise(solver):
    compare("y ~ (1|a)", qb.Exponential, SOLVERS[solver], 3, 3, "year")


@pytest.mark.parametrize("formula", ["y ~ (1|a) + (1|b/c)", "y ~ (t|a) + (1|b)"])
def test_a_sparse_factor_of_the_effects(formula):
    compare(formula, None, None, 3, 3, kind=SparseWoodbury)


def test_lanczos_quadrature_is_exact_with_a_probe_for_each_level():
    compare("y ~ (t|a) + (1|b)", qb.Exponential, Dense, 2, 2, kind=Lanczos)
