"""A study of QL against Bayes: python benchmarks/ql_against_bayes.py [maps [estimator]]"""

import sys
import warnings

from common import CHECKPOINTS, PICTURES, publish

import qlbayes as qb


def main(maps: str = "1000", bayes: str = "bayes-ep") -> None:
    warnings.simplefilter("ignore", qb.FitWarning)  # the table counts the failures
    result = qb.study(
        size=12,
        covariate=["patchy", "gradient"],
        effect=[0, 1],
        field_sd=2,
        methods=["logistic", "lin-clayton", "ql", bayes],
        bayes={"chains": 1} if bayes == "bayes" else None,
        replicates=int(maps),
        seed=1,
        checkpoint=CHECKPOINTS / f"ql-against-{bayes}",
    )
    result.qb.plot().savefig(PICTURES / "study.png", dpi=100)
    table = result.qb.summary()
    table["agreement"] = result["agreement"].sel(other_estimator="ql").to_series()
    rows = [
        dict(zip(table.index.names, key))
        | {
            name: f"{row[name]:.2f} ({row[f'{name}_mcse']:.2f})"
            for name in ("bias", "rmse", "width")
        }
        | {
            name: f"{row[name]:.1%} ({100 * row[f'{name}_mcse']:.1f})"
            for name in ("coverage", "rejection")
        }
        | {"agrees with ql": f"{row['agreement']:.1%}", "failed": f"{row['failure_rate']:.1%}"}
        for key, row in table.iterrows()
    ]
    publish("study", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
