"""NUTS through nutpie, compiled once for each form of model, keeping few draws of the field.

`nutpie.compile_pymc_model` would store every latent value of every draw. So the model's log
density is compiled here and handed over as a function.
"""

import itertools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import nutpie
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from threadpoolctl import threadpool_limits

from qlbayes.bayes import ops
from qlbayes.bayes.compat import as_tree
from qlbayes.bayes.model import Built
from qlbayes.bayes.settings import Settings
from qlbayes.errors import FitError

_COMPILED: dict[str, tuple[Callable[..., Any], list[str]]] = {}
_LOCK = threading.Lock()  # PyTensor's compiler is not thread-safe


def recorded(built: Built) -> list[str]:
    """The variables whose draws are kept."""
    names = ["beta", *built.sizes, "field"]
    return [n for n in names if n in built.model.named_vars and n not in ("field_z", "nugget_z")]


def log_density(built: Built) -> Callable[[np.ndarray], tuple[Any, ...]]:
    """A function of NUTS's point: the log density, its gradient, then the recorded variables."""
    with _LOCK, _quiet_compiler():
        if built.form not in _COMPILED:
            if len(_COMPILED) >= 32:
                del _COMPILED[next(iter(_COMPILED))]
            _COMPILED[built.form] = _compile(built)
        function, inputs = _COMPILED[built.form]
    model = built.model
    roots = [*model.basic_RVs, *model.rvs_to_values.values(), *model.deterministics]
    shared = {v.name: v for v in graph_inputs(roots) if isinstance(v, SharedVariable)}
    data = [np.cumsum([0, *built.sizes.values()]), built.centre, built.root]
    data += [np.asarray(shared[name].get_value(borrow=True), order="C") for name in inputs]
    with _quiet_compiler():
        function(np.zeros(sum(built.sizes.values())), *data)  # Numba compiles on the first call
    return lambda x: function(x, *data)


@contextmanager
def _quiet_compiler() -> Iterator[None]:
    """PyTensor 2 warns of its C back end, which is not used, and of the layout of tiny arrays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "The `broadcastable` keyword")
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        yield


def _compile(built: Built) -> tuple[Callable[..., Any], list[str]]:
    model = built.model
    point, ends, centre, root = pt.dvector(), pt.lvector(), pt.dvector(), pt.dmatrix()
    values = [model.rvs_to_values[model[name]] for name in built.sizes]
    kept = model.replace_rvs_by_values([model[name] for name in recorded(built)])
    rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
    logp = rewrite_graph(model.logp(), include=rewrites)
    # Record the field that the density has computed, instead of computing it again.
    for ours, theirs in zip(_field_outputs(kept), _field_outputs([logp])):
        kept = graph_replace(kept, {ours: theirs}, strict=False)
    gradients = [pt.atleast_1d(gradient) for gradient in pt.grad(logp, values)]
    count = sum(name not in ("field_z", "nugget_z") for name in built.sizes)
    gradient = pt.concatenate([pt.concatenate(gradients[:count]) @ root, *gradients[count:]])
    outputs = [logp, gradient, *(pt.atleast_1d(value) for value in kept)]

    shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable)]
    swaps = {v: v.type(name=v.name) for v in shared}
    parameters = centre + root @ point[: ends[count]]
    for k, value in enumerate(values):
        source = parameters if k < count else point
        swaps[value] = source[ends[k] : ends[k + 1]] if value.ndim else source[ends[k]]
    inputs = [point, ends, centre, root, *(swaps[v] for v in shared)]
    inner = compile_graph(inputs, clone_replace(outputs, swaps), mode="NUMBA").vm.jit_fn
    return numba.njit(nogil=True)(lambda *args: inner(*args)), [v.name for v in shared]


def _field_outputs(graph: list[Any]) -> list[Any]:
    return [v for v in ancestors(graph) if v.owner and v.owner.op == ops.descend and v.index == 0]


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
        return float(value), gradient

    def recorder(*_: int) -> Callable[..., Any]:
        """Set a field aside when its draw is wanted; the trace holds only its key."""
        chain, steps = next(serial), itertools.count()

        def record(x: np.ndarray) -> dict[str, np.ndarray]:
            values, step = dict(zip(names, density(x)[2:])), next(steps)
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
