"""NUTS through nutpie, keeping few draws of the field.

`nutpie.compile_pymc_model` would store every latent value of every draw. So the model's log
density is handed over as a function.
"""

import ctypes
import itertools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from threadpoolctl import threadpool_limits

from qlbayes.bayes.compat import as_tree
from qlbayes.bayes.density import log_density, recorded
from qlbayes.bayes.model import Built
from qlbayes.bayes.settings import Settings
from qlbayes.errors import FitError

_THREAD = threading.local()


def sample(
    built: Built, settings: Settings, *, progress: bool, cores: int
) -> tuple[dict[str, np.ndarray], xr.Dataset]:
    """Draws of the recorded variables, as (chain, draw, size), and the sampler's statistics."""
    density, names, size = log_density(built), recorded(built), sum(built.sizes.values())
    shapes = dict(zip(names, (value.shape for value in density(np.zeros(size))[2:])))
    small = [name for name in names if name != "field"]
    labels = [f"v{k}" for k in range(len(small))]  # names may hold anything
    wanted, fields, serial = set(settings.kept + settings.tune), {}, itertools.count()

    def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(x)[:2]
        return value.item(), gradient

    def recorder(*_: int) -> Callable[..., Any]:
        """Set a field aside when its draw is wanted; the trace holds only its key."""
        chain, steps = next(serial), itertools.count()

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            values, step = dict(zip(names, density(x)[2:])), next(steps)
            _keep_thread_state(step + 1 < settings.tune + settings.draws)
            if step in wanted and "field" in values:
                fields[chain, step] = values["field"].astype(np.float32)
            stored = {label: values[name].copy() for name, label in zip(small, labels)}
            return stored | {"key": np.array([chain, step], dtype=float)}

        return record

    compiled = from_pyfunc(
        size,
        lambda: logp,
        recorder,
        [np.dtype(float)] * (len(small) + 1),
        [*(shapes[name] for name in small), (2,)],
        [*labels, "key"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(size=size),
    )
    with threadpool_limits(1):
        running = nutpie.sample(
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
        try:
            trace = as_tree(running.wait())
        except KeyboardInterrupt:
            running.cancel()
            raise
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {error}. Check the priors' scales.") from error
    draws = {name: trace["posterior"].dataset[label].values for name, label in zip(small, labels)}
    if "field" in names:
        keys = trace["posterior"].dataset["key"].values[:, settings.kept].astype(int)
        draws["field"] = np.array([[fields.pop(tuple(key)) for key in chain] for chain in keys])
    return draws, trace["sample_stats"].to_dataset()


def _keep_thread_state(keep: bool) -> None:
    """Hold or release Python's state for the calling thread.

    nutpie's threads are not Python's, so a state is made and freed at every gradient. That maps
    and unmaps memory, which stalls all chains: on a small map, a third of the time.
    """
    held = getattr(_THREAD, "handle", None)
    if keep and held is None:
        _THREAD.handle = ctypes.pythonapi.PyGILState_Ensure()
    elif not keep and held is not None:
        _THREAD.handle = None
        ctypes.pythonapi.PyGILState_Release(held)
