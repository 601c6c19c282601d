"""How well each method did over the replicates, with Monte Carlo errors (Morris et al. 2019)."""

import numpy as np
import xarray as xr

MEASURES = ["bias", "rmse", "coverage", "width", "rejection", "failure_rate"]


def performance(results: xr.Dataset, level: float) -> xr.Dataset:
    """Each measure, and its Monte Carlo error as ``..._mcse``, from the answers by replicate.

    A measure is a mean over the replicates that have a value, and its error is SD / sqrt(count).
    """
    truth = results["truth"]
    error = results["estimate"] - truth
    width = results["upper"] - results["lower"]
    covers = (results["lower"] <= truth) & (truth <= results["upper"])
    rejects = (results["p"] < 1 - level).where(results["p"].notnull())
    other_rejects = rejects.rename(estimator="other_estimator")
    both_decide = rejects.notnull() & other_rejects.notnull()
    by_replicate = {
        "bias": error,
        "rmse": error**2,
        "coverage": covers.where(width.notnull()),
        "width": width,
        "rejection": rejects,
        "failure_rate": (results["failure"] != "").astype(float),
        "agreement": (rejects == other_rejects).where(both_decide),
    }
    measures = xr.Dataset()
    for name, values in by_replicate.items():
        count = values.count("replicate")
        mean = values.sum("replicate") / count.where(count > 0)
        variance = ((values - mean) ** 2).sum("replicate") / (count - 1).where(count > 1)
        measures[name] = mean
        measures[f"{name}_mcse"] = np.sqrt(variance / count)
    # From the mean square to its root, by the delta method: d sqrt(m) = dm / (2 sqrt(m)).
    rmse = measures["rmse"] ** 0.5
    measures["rmse"] = rmse
    measures["rmse_mcse"] = measures["rmse_mcse"] / (2 * rmse.where(rmse > 0, 1))
    return measures
