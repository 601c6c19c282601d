"""Speed and memory beside the peers. Each part rewrites its own table in docs/measurements.md."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any

from common import ROOT, publish
from jobs import REFERENCE, SHARED, Case, Result

QUICK = ["first", "sizes", "components", "smooth", "awkward", "large", "bayes", "replicates"]
SLOW = ["tenfold", "scale", "limits", "bayes_more", "ep", "workers"]
TENFOLD = {
    "10 stations on 36 days": ("stations", 36),
    "300 households of two, with a field": ("households", 300),
    "150 levels of eight with slopes, a smooth and a field": ("slopes", 150),
}
START_UP = 5  # seconds that GPBoost's process gets for its imports and its data

Row = dict[str, object]


def seconds(value: float) -> str:
    return f"{value:.3g} s"


def available(cases: dict[str, Case]) -> dict[str, Case]:
    """Without the real data sets, if they are not on this machine."""
    return {
        name: case
        for name, case in cases.items()
        if SHARED.is_dir() or not (isinstance(case, str) and case in REFERENCE)
    }


def run(job: str, *arguments: Any, timeout: float | None = None, **environment: str) -> Result:
    """One of jobs.py in a new process; by default with the package of this checkout."""
    script = Path(__file__).with_name("jobs.py")
    done = subprocess.run(
        [sys.executable, str(script), json.dumps([job, arguments])],
        stdout=subprocess.PIPE,
        timeout=timeout,
        check=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
    )
    result = json.loads(done.stdout.splitlines()[-1])
    print(job, *arguments, result, flush=True)
    return result


@dataclass
class Bench:
    """Each public method is a part."""

    release: Path | None  # a checkout of an earlier release, to time beside this one
    patience: float  # seconds that GPBoost is given for a fit
    _posteriors: dict[str, Result] = field(default_factory=dict)

    def first(self) -> None:
        """With nothing compiled, and then again in a new process."""
        cases = {"QL, 256 cells": {"size": 16}, "QL, Lansing": "lansing"}
        with tempfile.TemporaryDirectory() as empty:
            caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
            cold, warm = (run("ql_once", *cases.values(), **caches)["seconds"] for _ in range(2))
            times = dict(zip(cases, zip(cold, warm)))
            for name, job in {"QL and EP, printed": "first_comparison", "NUTS": "bayes"}.items():
                times[f"{name}, Lansing"] = tuple(
                    run(job, "lansing", **caches)["seconds"] for _ in range(2)
                )
        rows: list[Row] = [
            {"fit": name, "first after installing": seconds(a), "first of a session": seconds(b)}
            for name, (a, b) in times.items()
        ]
        publish("first fit", rows)
        row: Row = {"import qlbayes": seconds(_import_seconds(ROOT))}
        row["of which xarray"] = seconds(_import_seconds(ROOT, "xarray"))
        publish("import", [row])
        if self.release:
            print("The release's import:", seconds(_import_seconds(self.release)))

    def sizes(self) -> None:
        """On three maps of each size, since one on which a check refits takes far longer."""
        cases: dict[str, list[Case]] = {"Lansing, 576 cells": ["lansing"]}
        for kind, scattered in [("cells", False), ("scattered sites", True)]:
            for side in (16, 24, 34, 50, 71):
                cases[f"{side**2:,} {kind}"] = _three_maps(size=side, scattered=scattered)
        cases["10,000 cells, 5% missing"] = _three_maps(size=100, missing=0.05)
        publish("ql sizes", self._beside_gpboost(cases))
        self._released("ql", *chain(*cases.values()))

    def components(self) -> None:
        cases: dict[str, Case] = {}
        for side in (32, 100):
            rows = f"{side**2:,} rows"
            observers = {"random_sd": {"observer": 0.7}, "observers": 20}
            cases[f"a field and 20 observers, {rows}"] = {"size": side, **observers}
            cases[f"counts, {rows}"] = {"size": side, "family": "poisson"}
            cases[f"4 times, {rows}"] = {"size": side // 2, "time": 4}
            cases[f"random slopes, {rows}"] = {"size": side, **observers, "slopes": True}
            cases[f"negative binomial, {rows}"] = {"size": side, "family": "negative-binomial"}
        publish("ql components", self._beside_gpboost({name: [c] for name, c in cases.items()}))
        self._released("ql", *(c for k, c in cases.items() if k.startswith(("a ", "counts", "4"))))

    def smooth(self) -> None:
        """Against mgcv, if R has it."""
        if not shutil.which("Rscript"):
            return print("R is not installed, so mgcv is not timed.")
        rows: list[Row] = []
        for side in (32, 71):
            case = {"size": side, "covariate": "smooth", "smooth": True}
            ours, peer = run("ql", case)["seconds"][0], run("mgcv", case)["seconds"]
            row: Row = {"data": f"{side**2:,} cells", "qlbayes": seconds(ours)}
            rows.append(row | {"mgcv": seconds(peer), "ratio": f"{peer / ours:.1f}"})
        publish("ql smooth", rows)

    def tenfold(self) -> None:
        """What ten times the times, the levels or the rows cost."""
        rows: list[Row] = []
        for name, (kind, usual) in TENFOLD.items():
            for method in ("ql", "ep"):
                small, large = (run("growing", kind, size, method) for size in (usual, 10 * usual))
                rows.append(
                    {
                        "data": name,
                        "fit": method.upper(),
                        "usual": seconds(small["seconds"]),
                        "ten times that": f"{seconds(large['seconds'])}, {large['gb']:.2f} GB",
                        "ratio of times": f"{large['seconds'] / small['seconds']:.1f}",
                        "of memory": f"{large['gb'] / small['gb']:.1f}",
                    }
                )
        publish("tenfold", rows)

    def awkward(self) -> None:
        cases: dict[str, Case] = {"pcod": "pcod", "ovenbird as presence": "ovenbird"}
        for kind, scattered in [("cells", False), ("scattered sites", True)]:
            for fitted in ("Exponential", "Matern(nu=1)", "Spherical"):
                case = {"size": 63, "scattered": scattered, "fitted": fitted}
                cases[f"3,969 {kind}, {fitted}"] = case
        cases = available(cases)
        rows: list[Row] = []
        exponential = None
        for name, time in zip(cases, run("ql", *cases.values())["seconds"]):
            exponential = time if name.endswith("Exponential") else exponential
            ratio = f"{time / exponential:.1f}" if exponential else ""
            rows.append({"data": name, "qlbayes": seconds(time), "over the exponential": ratio})
        publish("ql awkward", rows)
        self._released("ql", *cases.values())

    def large(self) -> None:
        cases: dict[str, Case] = {
            "bei, 20,000 cells": "bei",
            "100,000 cells": {"size": [400, 250]},
            "1,000,000 cells": {"size": 1000},
            "50,000 scattered sites": {"size": [250, 200], "scattered": True},
        }
        rows = []
        for name, case in cases.items():
            ours = run("ql_and_predict", case)
            row: Row = {"data": name, "fit": seconds(ours["fit"])}
            row |= {"predict()": seconds(ours["predict"]), "memory": f"{ours['gb']:.2f} GB"}
            self._released("ql", case)
            rows.append(row)
        publish("ql large", rows)

    def scale(self) -> None:
        levels = {"size": [250, 200], "random_sd": {"observer": 0.7}, "observers": 1000}
        cases: dict[str, Case] = {
            "pcod by year": "pcod by year",
            "vireo by year": "vireo by year",
            "10,000 cells at 10 times": {"size": 100, "time": 10},
            "50,000 cells, 1,000 levels": levels,
            "the same, with no field": levels | {"fitted": "Independent"},
        }
        publish("ql scale", self._with_memory(available(cases)))

    def limits(self) -> None:
        cases: dict[str, Case] = {
            "500,000 scattered sites": {"size": [800, 625], "scattered": True},
            "10,000,000 cells": {"size": [4000, 2500]},
        }
        publish("ql limits", self._with_memory(cases))

    def bayes(self) -> None:
        cases: dict[str, Case] = {name: name for name in ("endive", "hop viruses")}
        cases["10,000 cells"] = {"size": 100}
        publish("bayes speed", self._bayes_rows(cases, released=True))

    def bayes_more(self) -> None:
        names = "moose", "moose, with an angle", "loaloa", "gambia", "pepper", "hessianfly"
        cases: dict[str, Case] = {"Lansing": "lansing"} | {name: name for name in names}
        cases["3,000 scattered sites"] = {"size": [60, 50], "scattered": True}
        cases |= {name: name for name in ("pcod by year", "vireo by year", "tomato by date")}
        publish("bayes more", self._bayes_rows(cases, released=False))

    def ep(self) -> None:
        cases: dict[str, Case] = {"144 cells": {"size": 12}, "Lansing": "lansing"}
        cases |= {f"{side**2:,} cells": {"size": side} for side in (32, 50, 100)}
        cases |= {name: name for name in ("pcod by year", "vireo by year")}
        cases["100,000 cells"] = {"size": [400, 250]}
        rows = []
        for name, case in available(cases).items():
            ours = self._posterior(case, "ep")
            row: Row = {"data": name, "EP": seconds(ours["seconds"])}
            row["memory"] = f"{ours['gb']:.1f} GB"
            if name != "100,000 cells":
                ratio = self._posterior(case, "nuts")["cpu"] / ours["cpu"]
                row["NUTS's CPU time over EP's"] = f"{ratio:.0f}"
            if name in ("2,500 cells", "10,000 cells"):
                row["GPBoost"] = seconds(self._gpboost(case))
            rows.append(row)
        publish("ep speed", rows)

    def replicates(self) -> None:
        job = "bayes_replicates", 10
        result = run(*job)
        row: Row = {"replicates a second": f"{1 / result['seconds']:.2f}"}
        publish("bayes replicates", [row | {"median least ESS": f"{result['ess']:.0f}"}])
        self._released(*job)

    def workers(self) -> None:
        one, two = (run("workers", count)["seconds"] for count in (1, 2))
        row: Row = {"one worker": seconds(one), "two workers": seconds(two)}
        publish("workers", [row | {"ratio": f"{one / two:.2f}"}])

    def _released(self, job: str, *arguments: Any) -> None:
        """The same job by an earlier release. It goes to the screen, and not into the manual."""
        if self.release:
            print("The release:", end=" ")
            run(job, *arguments, PYTHONPATH=str(self.release))

    def _beside_gpboost(self, cases: dict[str, list[Case]]) -> list[Row]:
        """For each row, the median times over its maps."""
        ours = iter(run("ql", *chain(*cases.values()))["seconds"])
        rows: list[Row] = []
        for name, maps in cases.items():
            times = [next(ours) for _ in maps]
            time, peer = median(times), median(map(self._gpboost, maps))
            over = "over " * (peer == self.patience)
            row: Row = {"data": name, "qlbayes": seconds(time), "GPBoost": over + seconds(peer)}
            row["ratio"] = f"{over}{peer / time:.1f}"
            rows.append(row | ({"qlbayes's slowest": seconds(max(times))} if maps[1:] else {}))
        return rows

    def _gpboost(self, case: Case) -> float:
        try:
            return run("gpboost", case, timeout=self.patience + START_UP)["seconds"]
        except subprocess.TimeoutExpired:
            return self.patience

    def _posterior(self, case: Case, method: str) -> Result:
        """Each is run once, though several tables may show it."""
        key = f"{case} {method}"
        if key not in self._posteriors:
            self._posteriors[key] = run("posterior", case, method)
        return self._posteriors[key]

    def _with_memory(self, cases: dict[str, Case]) -> list[Row]:
        results = {name: run("ql", case) for name, case in cases.items()}
        return [
            {"data": name, "fit": seconds(result["seconds"][0]), "memory": f"{result['gb']:.2f} GB"}
            for name, result in results.items()
        ]

    def _bayes_rows(self, cases: dict[str, Case], released: bool) -> list[Row]:
        if released:
            self._released("bayes", {"size": 10})  # so that no row pays for compiling
        rows = []
        for name, case in available(cases).items():
            ours = self._posterior(case, "nuts")
            row: Row = {
                "data": name,
                "time": f"{ours['seconds']:.0f} s",
                "memory": f"{ours['gb']:.1f} GB",
                "least ESS": f"{ours['ess']:.0f}",
                "ESS a second": f"{float(f'{_rate(ours):.3g}'):,g}",
                "R-hat": f"{ours['r_hat']:.3f}",
                "failed checks": ", ".join(ours["failed"]) or "none",
            }
            if released:
                self._released("bayes", case)
            rows.append(row)
        return rows


def _three_maps(**options: Any) -> list[Case]:
    return [options | {"seed": seed} for seed in (1, 2, 3)]


def _import_seconds(checkout: Path, module: str = "qlbayes") -> float:
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    command = [sys.executable, "-c", code]
    return min(float(subprocess.check_output(command, cwd=checkout)) for _ in range(5))


def _rate(result: Result) -> float:
    return result["ess"] / result["seconds"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(QUICK + SLOW)}")
    parser.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK)}")
    parser.add_argument("--release", type=Path, help="a checkout of a release to time as well")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*QUICK, *SLOW}:
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    bench = Bench(options.release, patience=30 if options.quick else 120)
    for part in options.parts or (QUICK if options.quick else QUICK + SLOW):
        getattr(bench, part)()


if __name__ == "__main__":
    main()
