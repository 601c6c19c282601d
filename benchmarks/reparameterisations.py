"""What each change of the sampler's coordinates gains.

    python benchmarks/reparameterisations.py [data ...]

Each is switched off in turn, with the same seed. The gain is a ratio, on over off, of the least
bulk ESS for each second of CPU time. Each run is saved as it ends.
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import jobs
import numpy as np
from arviz_stats.base import array_stats
from common import CHECKPOINTS, publish

import qlbayes as qb
from qlbayes.bayes.nuts import compat, reparameterisation
from qlbayes.bayes.nuts.pilot import find_coordinates
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.reparameterisation import Pilot, Reparameterisation
from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.running import one_thread

TUNE = 200
DATA: dict[str, tuple[jobs.Case, int]] = {  # with the number of draws
    "12 x 12": ({"size": 12, "correlation": qb.Exponential(range=3)}, 2000),
    "gambia": ("gambia", 1500),
    "Lansing": ("lansing", 1500),
    "endive": ("endive", 2000),
    "pcod by year": ("pcod by year", 500),
    "moose, a cubic": ("moose, a cubic", 1500),
    "vireo by year": ("vireo by year", 400),
}
# Each run of vireo takes minutes, so it has only the change that was made for repeated visits.
ONLY = {"vireo by year": ["yielding the mean"]}
SAVED = CHECKPOINTS / "reparameterisations.json"
ALL_ON = "ESS a second, with all on"


def fixed(**values: float) -> AbstractContextManager[Any]:
    """With some of every term's `Derived` fixed."""
    derive = Reparameterisation.derive

    def changed(*arguments: Any) -> Any:
        return [derived._replace(**values) for derived in derive(*arguments)]

    return patch.object(Reparameterisation, "derive", changed)


def pass_nothing(start: Any, members: Any, weights: np.ndarray, *_: Any) -> None:
    weights[:] = 0


@contextmanager
def switched_off(change: str, pilot: Pilot) -> Iterator[Pilot]:
    patches = {
        "yielding the mean": fixed(yielded=0.0, widening=1.0),
        "noise of later terms": fixed(noise=0.0),
        "data at later nodes": patch.object(reparameterisation, "pass_up_precision", pass_nothing),
        "scaling": patch.object(reparameterisation, "FLATTENING", 0.0),
        "skewing": patch.object(reparameterisation, "LEAST_SKEWED", np.inf),
        "split integrator": patch.object(compat, "LEAST_SPLIT", np.inf),
    }
    if change == "whitening":
        pilot = pilot._replace(root=np.diag(np.linalg.norm(pilot.root, axis=0)))
    if change == "partial non-centring":  # with no data, each z is an innovation of the prior
        pilot = pilot._replace(precision=pilot.precision * 1e-9, shift=pilot.shift * 1e-9)
    with patches.get(change, nullcontext()):
        yield pilot


CHANGES = [
    ALL_ON,
    "yielding the mean",
    "noise of later terms",
    "skewing",
    "split integrator",
    "scaling",
    "whitening",
    "data at later nodes",
    "partial non-centring",
]


def coordinates_of(case: jobs.Case) -> Reparameterisation:
    arguments = jobs.problem(case)
    formula, data = arguments.pop("formula"), arguments.pop("data")
    model = Model(make_design(formula, data, None, Roles(**arguments)), qb.Exponential())
    return find_coordinates(Posterior.of(model, make_priors(model, None)))


def efficiency(usual: Reparameterisation, change: str, draws: int) -> float | None:
    """None if the change does not act on this model."""
    size = usual.density().size
    point = np.random.default_rng(0).normal(size=size)
    before = usual.density().with_gradient(point)[0]
    is_split = size >= compat.LEAST_SPLIT
    with switched_off(change, usual.pilot) as pilot:
        coordinates = Reparameterisation(usual.posterior, pilot)
        acts = abs(coordinates.density().with_gradient(point)[0] - before) > 1e-6
        if not (acts or change == ALL_ON or (change == "split integrator" and is_split)):
            return None
        start = time.process_time()
        run = compat.run_nutpie(coordinates.density, Settings(draws, TUNE, 1, 1, 0.9, 10))
        seconds = time.process_time() - start
    least = min(array_stats.ess(x, chain_axis=0, draw_axis=1) for x in np.moveaxis(run.x, -1, 0))
    return float(least / seconds)


def cell(found: dict[str, float | None], change: str) -> str:
    if change not in found:
        return "not run"
    if (value := found[change]) is None:
        return ""
    return f"{value if change == ALL_ON else found[ALL_ON] / value:.1f}"


def main(names: list[str]) -> None:
    SAVED.parent.mkdir(exist_ok=True)
    results = json.loads(SAVED.read_text()) if SAVED.exists() else {}
    for name in names:
        case, draws = DATA[name]
        found = results.setdefault(name, {})
        to_do = [change for change in [ALL_ON, *ONLY.get(name, CHANGES[1:])] if change not in found]
        usual = coordinates_of(case) if to_do else None
        for change in to_do:
            found[change] = efficiency(usual, change, draws)
            SAVED.write_text(json.dumps(results))
    rows = [{"": c} | {name: cell(results.get(name, {}), c) for name in DATA} for c in CHANGES]
    publish("reparameterisations", rows)


if __name__ == "__main__":
    with one_thread():
        main([name for name in sys.argv[1:] if name in DATA] if sys.argv[1:] else list(DATA))
