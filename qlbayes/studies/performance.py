"""How well each method did over the replicates, with Monte Carlo errors (Morris et al. 2019)."""

import numpy as np
import xarray as xr

MEASURES = ["bias", "rmse", "coverage", "width", "rejection", "failure_rate"]


def performance(results: xr.Dataset, level: float) -> xr.Dataset:
    truth, error = results["truth"], results["estimate"] - results["truth"]
    width = results["upper"] - results["lower"]
    rejects = (results["p"] < 1 - level).where(results["p"].notnull())
    other = rejects.rename(estimator="other_estimator")
    values = {
        "bias": error,
        "rmse": error**2,
        "coverage": ((results["lower"] <= truth) & (truth <= results["upper"])).where(
            width.notnull()
        ),
        "width": width,
        "rejection": rejects,
        "failure_rate": (results["failure"] != "") * 1.0,
        "agreement": (rejects == other).where(rejects.notnull() & other.notnull()),
    }
    found = xr.Dataset()
    for name, each in values.items():
        count = each.count("replicate")
        mean = each.sum("replicate") / count.where(count > 0)
        variance = ((each - mean) ** 2).sum("replicate") / (count - 1).where(count > 1)
        found[name], found[f"{name}_mcse"] = mean, np.sqrt(variance / count)
    found["rmse"] = np.sqrt(found["rmse"])
    found["rmse_mcse"] = found["rmse_mcse"] / (2 * found["rmse"].where(found["rmse"] > 0, 1))
    return found
