"""The verbs that both fits share."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.data.dataset import Coords, Data
from qlbayes.display import Block, Shown
from qlbayes.errors import check_choice, check_level, warn
from qlbayes.fitting.prediction import Targets, find_targets
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.model.formula import reference_levels
from qlbayes.spatial import correlation as correlations
from qlbayes.spatial.correlation import Correlation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Check = tuple[str, bool, str, str]  # name, passed, the figure, the remedy


class Fit(Shown):
    """A fitted model."""

    _kind: ClassVar[str]

    def __init__(self, design: Design, requested: Correlation, level: float) -> None:
        self._design, self._requested, self._level = design, requested, level

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._design.formula.text

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._design.n_obs

    def check(self) -> pd.DataFrame:
        """Check whether the fit can be trusted.

        Returns
        -------
        pandas.DataFrame
            By check: ``passed``, and ``detail`` with the figure and, on a failure, the remedy.

        Examples
        --------
        >>> bool(ql.check()["passed"].all())
        True
        """
        return check_table(self._checks())

    def predict(
        self,
        data: Data | None = None,
        *,
        kind: Literal["local", "population"] = "local",
        coords: Coords = None,
        level: float | None = None,
    ) -> xr.Dataset:
        """Predict the probability of the event.

        Parameters
        ----------
        data : xarray.Dataset or pandas.DataFrame, optional
            Coordinates and covariates; no response is needed. By default the fit's own data,
            unobserved cells included.
        kind : {"local", "population"}
            "local" uses the neighbours' outcomes: the posterior field, or for QL the kriged
            residuals. "population" is the average over all places with those covariates.
        coords : pair of str, optional
            The coordinate columns, if they are not named as in the fit.
        level : float, optional
            Of the intervals. By default the fit's.

        Returns
        -------
        xarray.Dataset
            ``probability``, ``sd``, ``lower`` and ``upper``, laid out like `data` (a frame
            keeps its row order), and NaN where a covariate is missing. The attribute
            ``prediction`` says which kind it is. A Bayesian local prediction adds ``field`` and
            ``field_sd``. QL's local intervals take the correlation as known, so they can be too
            narrow on a small map. A coordinate or group column with one of these names gets the
            suffix ``_coord``. ``.qb.plot()`` draws the result.

        Examples
        --------
        >>> ql.predict(kind="population")["probability"].shape
        (24, 24)
        """
        check_choice("kind of prediction", kind, ["local", "population"])
        level = self._resolve(level)
        targets = find_targets(self._design, data, coords, local=kind == "local")
        columns, attrs = self._predict(targets, kind == "local", level)
        attrs |= {"kind": "prediction", "prediction": kind, "level": level}
        attrs |= {"event": self._design.event, "fit": self._kind}
        attrs |= {"rows_without_covariates": len(targets.source.table) - len(targets.rows)}
        result = targets.source.to_dataset(columns, targets.rows, self._design.roles.groups)
        return result.assign_attrs(attrs)

    def save(self, path: storage.PathLike) -> None:
        """Write the fit and its data as NetCDF, for `qb.load`.

        Parameters
        ----------
        path : path
            A file that is already there is replaced only once the new one is whole.

        Examples
        --------
        >>> ql.save("maple.nc")
        >>> qb.load("maple.nc").n_obs
        576
        """
        storage.write(path, self._kind, getattr(self, "seed", None), self._groups())

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        raise NotImplementedError

    def plot(self, kind: str = "summary") -> "Figure":
        raise NotImplementedError

    def _checks(self) -> list[Check]:
        raise NotImplementedError

    def _predict(
        self, targets: Targets, local: bool, level: float
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        raise NotImplementedError

    def _mean(self) -> np.ndarray:
        """The population-average probability of each row."""
        raise NotImplementedError

    def _resolve(self, level: float | None) -> float:
        check_level(level := self._level if level is None else level)
        return level

    def _groups(self) -> storage.Groups:
        """What is stored. The design is rebuilt from the data, so nothing need be pickled."""
        design = self._design
        about = {
            "formula": self.formula,
            "roles": asdict(design.roles),
            "correlation": correlations.to_dict(self._requested),
            "level": self._level,
            "terms": design.terms,
            "n_obs": design.n_obs,
        }
        return {"data": design.data, "call": xr.Dataset(attrs=about)}

    def _verdict_blocks(self) -> list[Block]:
        checks = self.check()
        failed = checks[~checks["passed"]]
        if failed.empty:
            return [f"All {len(checks)} checks passed."]
        return [
            "\n".join(f"FAILED CHECK, {name}: {text}" for name, text in failed["detail"].items())
        ]


def restore_call(groups: storage.Groups) -> tuple[Design, Correlation, float]:
    """The arguments of `Fit`, from what `Fit._groups` stored."""
    about = groups["call"].attrs
    design = make_design(about["formula"], groups["data"], None, Roles(**about["roles"]))
    if design.terms != about["terms"] or design.n_obs != about["n_obs"]:
        raise ValueError("its formula and data do not match its results")
    return design, correlations.from_dict(about["correlation"]), about["level"]


def check_table(checks: list[Check]) -> pd.DataFrame:
    rows = [(name, bool(ok), text if ok else f"{text} {cure}") for name, ok, text, cure in checks]
    return pd.DataFrame(rows, columns=["check", "passed", "detail"]).set_index("check")


def warn_of(checks: list[Check]) -> None:
    """One warning for all failed checks."""
    if failed := [f"{name}: {text} {cure}" for name, ok, text, cure in checks if not ok]:
        warn("The fit failed a check.\n" + "\n".join(failed))


def describe(design: Design) -> str:
    """What was fitted, and every row that was not."""
    grid, sites = design.sites.lattice, len(design.sites)
    where = f"{sites:,} scattered sites"
    if grid is not None:
        where = f"{sites:,} cells of a {grid.shape[0]} x {grid.shape[1]} lattice"
    lines = [f"Data: {design.n_obs:,} rows at {where}"]
    if design.roles.trials:
        lines[0] += f", {design.trials.sum():,.0f} trials"
    if design.roles.groups:
        lines[0] += f", in {len(design.group_names)} independent groups ({design.roles.groups})"
    if repeated := np.count_nonzero(np.bincount(design.site) > 1):
        lines.append(f"Repeated sites: {repeated:,} have more than one row")
    if design.n_left_out:
        causes = ", ".join(f"{name}: {count:,}" for name, count in design.left_out.items())
        lines.append(f"Left out for missing values: {design.n_left_out:,} rows ({causes})")
    if design.n_unobserved:
        lines.append(f"Unobserved cells: {design.n_unobserved:,}")
    if design.projection:
        lines.append("Coordinates: degrees, projected so that distances are in km")
    elif grid is not None:
        moved = np.abs(design.sites.xy[design.site] - design.source.points[design.rows]).max()
        if moved > 1e-4 * grid.step.min():
            lines.append(f"Coordinates: read as a rounded lattice, and moved by up to {moved:.2g}")
    lines.append(f"Event: {design.event} ({design.y.sum() / design.trials.sum():.1%})")
    if levels := reference_levels(design.spec):
        lines.append("Reference levels: " + ", ".join(f"{k} = {v}" for k, v in levels.items()))
    if design.roles.offset:
        lines.append(f"Offset: {design.roles.offset}")
    return "\n".join(lines)
