"""The quasi-score equation, solved by Fisher scoring (Lin and Clayton 2005, equation 1.1).

With S the outcomes' SDs, ``P' inv(V) (y - mean) = D' inv(R) r``, where ``D = inv(S) P`` is the
weighted basis, r the Pearson residuals and R their covariance. So each step of scoring is a
generalised least-squares fit of r on D.
"""

from dataclasses import dataclass

import numpy as np

from qlbayes.errors import FitError
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.ql.covariance import WorkingCovariance

LARGEST_ETA = 300  # beyond it the squares of the means or odds overflow
LEAST_LOADING = 1e-3  # of the largest: such a row is independent to a part in a thousand
LEAST_INFORMATION = 1e-13  # in any direction; below it the means have run off to a limit
SPURIOUS = 1.5  # a root is no estimate if its log loss is this many times that of a constant
MOST_STEPS = 200
REMEMBERED_STEPS = 4  # by Anderson acceleration


def working_columns(design: Design, gamma: np.ndarray, *, capped: bool = False) -> np.ndarray:
    """D, and r as the last column, in the layout of a `WorkingCovariance`'s vectors."""
    eta = design.eta(gamma)
    if not (design.family.is_linear or np.abs(eta).max() < LARGEST_ETA):
        raise not_converged()
    weights = design.family.working_weights(eta)
    residuals = design.family.pearson_residuals(design.y, design.trials, eta, capped=capped)
    rows = np.column_stack([design.basis.columns * weights[:, None], residuals.mean])
    if design.trials.max() == 1 and not design.penalised.any():
        return rows
    # The covariates are the same for all trials of a row, so only the residual has contrasts.
    squares = residuals.squares[design.trials > 1]
    contrasts = np.zeros((len(squares), rows.shape[1]))
    contrasts[:, -1] = np.sqrt(squares)
    curves = design.basis.back[design.penalised]  # the smooths' coefficients are curves @ gamma
    return np.vstack([rows, contrasts, np.column_stack([curves, -curves @ gamma])])


def follows_mean(model: Model) -> bool:
    """Whether the correlation follows the mean. A stated nugget fixes it for every row."""
    return model.correlation.nugget is None or (model.field is None and bool(model.effects))


def working_data(
    design: Design, gamma: np.ndarray, *, follows_mean: bool
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """For REML at these coefficients: the loadings, the working columns and the peak loading."""
    columns = working_columns(design, gamma, capped=not follows_mean)
    eta = design.eta(gamma)
    peak = float(design.family.loadings(eta).max()) if follows_mean else None
    return scaled_loadings(design, eta, peak), columns, peak


def scaled_loadings(design: Design, eta: np.ndarray, peak: float | None) -> np.ndarray:
    """The family's loadings as shares of `peak`. With no peak, the correlation is as stated."""
    if peak is None:
        return np.ones(len(eta))
    return np.maximum(design.family.loadings(eta) / peak, LEAST_LOADING)


@dataclass(frozen=True)
class Step:
    """One generalised least-squares fit of r on D."""

    solved: np.ndarray  # inv(R) D
    covariance: np.ndarray  # inv(D' inv(R) D): the paper's inverse information
    change: np.ndarray  # the scoring step
    weighted: np.ndarray  # inv(R) times what is left of r
    squares: float  # the generalised sum of squares of what is left

    @classmethod
    def at(cls, covariance: WorkingCovariance, columns: np.ndarray) -> "Step":
        D, r = columns[:, :-1], columns[:, -1]
        solved = covariance.solve(columns)
        products = D.T @ solved
        information = (products[:, :-1] + products[:, :-1].T) / 2
        least = LEAST_INFORMATION / covariance.structure.design.family.unit**2
        if not (np.isfinite(products).all() and np.linalg.eigvalsh(information)[0] > least):
            raise not_converged()
        inverse = np.linalg.inv(information)
        change = inverse @ (solved[:, :-1].T @ r)
        weighted = solved[:, -1] - solved[:, :-1] @ change
        squares = float((r - D @ change) @ weighted)
        if not np.isfinite([*change, squares]).all():
            raise not_converged()
        return cls(solved[:, :-1], inverse, change, weighted, squares)

    @property
    def size(self) -> float:
        """The length of the step, in standard errors."""
        return float(np.sqrt(self.change @ np.linalg.solve(self.covariance, self.change)))


class Anderson:
    """Anderson acceleration from the recent steps, since plain scoring can crawl or oscillate."""

    def __init__(self) -> None:
        self._points: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self._last_size = np.inf

    def move(self, gamma: np.ndarray, step: Step) -> np.ndarray:
        """How far to move from `gamma`, before any shortening."""
        if step.size > 2 * self._last_size:  # the history misleads, so start afresh
            self._points, self._steps = [], []
        self._last_size = step.size
        self._points = [*self._points, gamma][-REMEMBERED_STEPS:]
        self._steps = [*self._steps, step.change][-REMEMBERED_STEPS:]
        if len(self._points) < 2:
            return step.change
        moves = np.diff(self._points, axis=0).T
        differences = np.diff(self._steps, axis=0).T
        mixture = np.linalg.lstsq(differences, step.change, 1e-8)[0]
        return step.change - (moves + differences) @ mixture


@dataclass(frozen=True)
class Root:
    gamma: np.ndarray
    step: Step  # the last, which was negligible
    count: int  # of the steps
    covariance: WorkingCovariance

    def effective_df(self) -> dict[str, float]:
        """By smooth, the trace of the hat matrix over its columns."""
        structure, variances = self.covariance.structure, self.covariance.variances.smooths
        design = structure.design
        back = design.basis.back[design.penalised]
        df = {name: float(len(design.term_columns[name])) for name in variances}
        for name, row in zip(structure.curves, back):
            df[name] -= float(row @ self.step.covariance @ row) / variances[name]
        return df


def solve_score(
    covariance: WorkingCovariance,
    gamma: np.ndarray,
    tolerance: float = 1e-7,
    peak: float | None = None,
) -> Root:
    """Solve the quasi-score equation from `gamma`, to within `tolerance` standard errors.

    Given their `peak`, the loadings follow the coefficients. Otherwise they are held.
    """
    structure, accelerator = covariance.structure, Anderson()
    design = structure.design
    rounding = 1e-14 * abs(design.family.origin)  # of a measurement whose level is far from 0
    for count in range(1, MOST_STEPS + 1):
        columns = working_columns(design, gamma)
        if peak is not None:
            w = scaled_loadings(design, design.eta(gamma), peak)
            covariance = WorkingCovariance(structure, covariance.solver, w, covariance.variances)
        step = Step.at(covariance, columns)
        if step.size < tolerance or np.abs(step.change).max() < rounding:
            if has_run_away(design, gamma):
                break
            return Root(gamma + step.change, step, count, covariance)
        change = accelerator.move(gamma, step) if count > 1 else step.change
        gamma = gamma + shortened(design, change)
    raise not_converged()


def shortened(design: Design, change: np.ndarray) -> np.ndarray:
    """A step that moves the linear predictor by at most one unit, as a root mean square."""
    return change / max(1.0, float(np.linalg.norm(change)) / design.family.unit)


def has_run_away(design: Design, gamma: np.ndarray) -> bool:
    """Whether the fitted means explain the data far worse than a constant does.

    Under a strong field the quasi-score can have such roots, and they are no estimates. If R is the
    covariance of terms on the link's scale, the map may just lie far from the population mean. The
    slopes are then judged alone, at the data's own level.
    """
    family, y, trials = design.family, design.y, design.trials
    if family.is_linear:
        return False
    eta = design.eta(gamma)
    with np.errstate(over="ignore"):
        if family.link_loadings:
            eta = family.flat_eta(y, trials, eta)
        fitted = family.log_loss(y, trials, eta)
    constant = family.log_loss(y, trials, family.flat_eta(y, trials, design.offset))
    return bool(fitted > SPURIOUS * constant)


class NoRootError(FitError):
    """The iteration found no root of the quasi-score."""


def not_converged(model: Model | None = None) -> NoRootError:
    """Given the model, the error also says why, and what to do."""
    fault = "The quasi-score iteration did not converge, so there is no estimate."
    by_ep = 'use qb.fit_bayes(..., method="ep"), which is quick and needs no root'
    if model is None:
        return NoRootError(fault)
    if not follows_mean(model):
        return NoRootError(
            f"{fault} A stated nugget gives all rows one correlation, and outcomes with very "
            f"unequal means cannot be so strongly correlated. Leave the nugget to be estimated by "
            f'method="reml", or {by_ep}.'
        )
    shared = "patches of the field" if model.field else "levels of the random effects"
    shorter = "fix a shorter range, " if model.field and model.field.range_names else ""
    return NoRootError(
        f"{fault} The {shared} differ so much that the data do not settle the population mean, "
        f"as when a few rows hold most of the events. Look for outliers, {shorter}or {by_ep}."
    )
