"""Everything that leans on more than the documented interface of nutpie or of Python.

`nutpie.compile_pymc_model` would store every latent value of every draw, so the density goes in
through `from_pyfunc`. If that route changes, `run_nutpie` raises `Changed`, and the fit falls back
on PyMC's own sampling. tests/bayes/test_compat.py says which assumption failed.
"""

import ctypes
import itertools
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.bayes.nuts.density import Density
from qlbayes.bayes.sampled import STATISTICS, as_tree
from qlbayes.bayes.settings import Settings
from qlbayes.errors import FitError

LEAST_SPLIT = 1_000  # coordinates; with fewer, the leapfrog gives as many effective draws a second
_THREAD = threading.local()


class Changed(Exception):
    """nutpie no longer works as this module expects."""


class Run(NamedTuple):
    """Each array starts with the axes chain and draw."""

    coefficients: np.ndarray
    x: np.ndarray  # as in `State`
    leading: np.ndarray  # the first few nodes
    u: np.ndarray  # every node, at the kept draws
    statistics: xr.Dataset


def run_nutpie(
    make_density: Callable[[], Density],
    settings: Settings,
    *,
    progress: bool = False,
    cores: int = 1,
    leading: int = 0,
) -> Run:
    """NUTS, from standard normal points. It keeps `leading` nodes always."""
    try:
        return _run(make_density, settings, progress, cores, leading)
    except (ImportError, AttributeError, TypeError, LookupError, ValueError) as error:
        raise Changed(f"{type(error).__name__}: {error}") from error


def _run(
    make_density: Callable[[], Density],
    settings: Settings,
    progress: bool,
    cores: int,
    leading: int,
) -> Run:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    steps_in_all = settings.tune + settings.draws
    wanted = set(settings.kept + settings.tune)
    set_aside: dict[tuple[int, int], np.ndarray] = {}
    serial = itertools.count()
    size = make_density().size
    example = make_density()(np.zeros(size))
    ends = np.cumsum([len(example.coefficients), len(example.x), leading])

    def make_recorder(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        """For one chain. nutpie is assumed to call it once a draw, in order, warm-up included."""
        density = make_density()
        chain = next(serial)
        steps = itertools.count()

        def record(point: np.ndarray) -> dict[str, np.ndarray]:
            step = next(steps)
            _hold_thread_state(step + 1 < steps_in_all)
            state = density(point) if step >= settings.tune else example  # warm-up is discarded
            if step in wanted:  # the trace holds only the key to its latent values
                set_aside[chain, step] = state.u.astype(np.float32)
            parts = state.coefficients, state.x, state.u[:leading], [chain, step]
            return {"values": np.concatenate(parts)}

        return record

    compiled = from_pyfunc(
        size,
        lambda: make_density().with_gradient,
        make_recorder,
        [np.dtype(float)],
        [(int(ends[-1]) + 2,)],
        ["values"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size),
    )
    start = partial(
        nutpie.sample,
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        seed=int(np.random.SeedSequence(settings.seed).generate_state(1)[0]),
        target_accept=settings.target_accept,
        progress_bar=progress,
        save_warmup=False,
        blocking=False,  # when blocking, nutpie answers an interrupt with a partial trace
    )
    running = _with_best_integrator(start, size)
    try:
        trace = as_tree(running.wait())
    except KeyboardInterrupt:
        running.cancel()
        raise
    except RuntimeError as error:
        if np.isfinite(example.log_density):  # so the model is not at fault
            raise Changed(str(error)) from error
        raise FitError(f"The sampler failed: {error}. Check the priors' scales.") from error
    coefficients, x, first_nodes, keys = np.split(
        np.asarray(trace["posterior"]["values"]), ends, axis=-1
    )
    keys = keys[:, settings.kept].astype(int)
    u = np.array([[set_aside.pop(tuple(key)) for key in chain] for chain in keys])
    return Run(coefficients, x, first_nodes, u, trace["sample_stats"].to_dataset()[STATISTICS])


def _with_best_integrator(start: Callable[..., Any], size: int) -> Any:
    """Start the sampler, on a large model with steps that are exact for a standard normal.

    The leapfrog's step must shrink as ``size ** -0.25`` even for such a posterior, and ours is
    nearly one. Splitting off its exact flow leaves only the rest to err (Shahbaba et al. 2014).
    """
    if size >= LEAST_SPLIT:
        with suppress(AttributeError):  # an older nutpie has no such setting
            return start(exact_normal_trajectory=True)
    return start()


def _hold_thread_state(hold: bool) -> None:
    """Hold or release Python's state for the calling thread, if this Python lets us.

    nutpie's threads are not Python's, so a state is made and freed at every gradient. That maps
    and unmaps memory, which stalls all chains: on a small map, a third of the time.
    """
    api = getattr(ctypes, "pythonapi", None)
    if api is None or not hasattr(api, "PyGILState_Ensure"):
        return
    held = getattr(_THREAD, "handle", None)
    if hold and held is None:
        _THREAD.handle = api.PyGILState_Ensure()
    elif not hold and held is not None:
        _THREAD.handle = None
        api.PyGILState_Release(held)
