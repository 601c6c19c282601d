"""Speed and memory beside the peers: python benchmarks/speed.py [PART ...]"""

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from common import publish
from jobs import REFERENCE, SHARED

PATIENCE = 120  # seconds that GPBoost is given for a fit


def run(
    job: str, *arguments: Any, timeout: float | None = None, **environment: str
) -> dict[str, Any]:
    command = [
        sys.executable,
        str(Path(__file__).with_name("jobs.py")),
        json.dumps([job, arguments]),
    ]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, timeout=timeout, check=True, env=os.environ | environment
    )
    result = json.loads(done.stdout.splitlines()[-1])
    print(job, *arguments, result, flush=True)
    return result


def ql() -> None:
    rows = []
    for name, data, repeats, peer in [
        ("Lansing, 576 cells", "lansing", 5, True),
        ("10,000 cells, 5% missing", {"size": 100, "missing": 0.05}, 3, True),
        ("bei, 20,000 cells", "bei", 1, False),
        ("100,000 cells", {"size": [400, 250]}, 1, False),
        ("1,000,000 cells", {"size": 1000}, 1, False),
        ("50,000 scattered sites", {"size": [250, 200], "scattered": True}, 1, True),
        ("the limit: 500,000 scattered sites", {"size": [800, 625], "scattered": True}, 1, False),
        ("the limit: 10,000,000 cells", {"size": [4000, 2500]}, 1, False),
    ]:
        ours = run("ql", data, repeats)
        if ours["pymc"]:
            raise SystemExit(f"The QL fit of {name} imported PyMC.")
        rows.append(
            {"data": name, "qlbayes": f"{ours['seconds']:.3g} s", "memory": f"{ours['gb']:.2f} GB"}
        )
        if peer:
            try:  # allow 20 s more for it to start and to simulate the data
                patience = PATIENCE * repeats + 20
                seconds, over = run("gpboost", data, repeats, timeout=patience)["seconds"], ""
            except subprocess.TimeoutExpired:
                seconds, over = PATIENCE, "over "
            rows[-1] |= {
                "GPBoost": f"{over}{seconds:.3g} s",
                "ratio": f"{over}{seconds / ours['seconds']:.1f}",
            }
    publish("ql speed", rows)


@cache
def lansing() -> dict[str, dict[str, Any]]:
    """With nothing compiled yet, and then again in a new process."""
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        names = "Lansing, first ever fit", "Lansing"
        return {name: run("bayes", "lansing", **caches) for name in names}


def bayes() -> None:
    found = lansing() | {name: run("bayes", name) for name in REFERENCE if SHARED.is_dir()}
    found["3,000 scattered sites"] = run("bayes", {"size": [60, 50], "scattered": True})
    found["10,000 cells"] = run("bayes", {"size": 100})
    found["bei, 20,000 cells"] = run("bayes", "bei")
    rows = [
        {
            "data": name,
            "time": f"{r['seconds']:.0f} s",
            "memory": f"{r['gb']:.1f} GB",
            "least ESS": f"{r['ess']:.0f}",
            "R-hat": f"{r['r_hat']:.3f}",
            "field error": f"{r['error']:.3f}",
            "failed checks": ", ".join(r["failed"]) or "none",
        }
        for name, r in found.items()
    ]
    publish("bayes speed", rows)


def latent() -> None:
    peer = run("latent_gp", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    found = dict(zip(["qlbayes, first ever fit", "qlbayes"], lansing().values()))
    rows = [
        {
            "model": name,
            "hickory (SD)": "{:.2f} ({:.2f})".format(*r["slope"]),
            "least ESS": f"{r['ess']:.0f}",
            "time charged": f"{r['seconds']:.0f} s",
            "ESS a second": f"{r['ess'] / r['seconds']:.3g}",
            "ratio": f"{r['ess'] / r['seconds'] / (peer['ess'] / peer['seconds']):.0f}",
        }
        for name, r in (found | {"pm.gp.Latent": peer}).items()
    ]
    publish("latent", rows)


def workers() -> None:
    one, two = (run("workers", count)["seconds"] for count in (1, 2))
    publish(
        "workers",
        [
            {
                "one worker": f"{one:.1f} s",
                "two workers": f"{two:.1f} s",
                "ratio": f"{one / two:.2f}",
            }
        ],
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ql, bayes, latent, workers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
