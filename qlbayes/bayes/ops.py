"""The compiled loops as PyTensor operations, for its Python, C and Numba back ends."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import basic as numba_backend

from qlbayes.bayes import loops

# PyTensor caches compiled graphs on disk; a changed kernel must not find an old one.
_SOURCE_HASH = hashlib.sha256(Path(loops.__file__).read_bytes()).hexdigest()
_VARYING = {"affine": 1, "blend": 1, "likelihood": 2, "descend": 5}


class Kernel(Op):
    """The function `name` of `loops`, whose outputs have `ranks` dimensions."""

    __props__ = ("name", "ranks")

    def __init__(self, name: str, ranks: tuple[int, ...]) -> None:
        self.name, self.ranks = name, ranks

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        results = getattr(loops, self.name)(*inputs)
        for cell, value in zip(storage, results if len(storage) > 1 else [results]):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """The leading inputs have gradients; the rest are fixed data."""
        varying = _VARYING.get(self.name, len(node.inputs))
        return [[k < varying] * len(node.outputs) for k in range(len(node.inputs))]

    def L_op(self, inputs: list[Any], outputs: list[Any], gradients: list[Any]) -> list[Any]:
        gradients = [
            pt.zeros_like(output) if isinstance(gradient.type, DisconnectedType) else gradient
            for output, gradient in zip(outputs, gradients)
        ]
        if self.name == "affine":
            found = [affine_back(gradients[0], inputs[2])]
        elif self.name == "blend":
            found = [Kernel("blend_back", (1,))(gradients[0], *inputs)]
        elif self.name == "likelihood":  # its later outputs are the gradients of its first
            found = [gradients[0][0] * output for output in outputs[1:]]
        elif self.name == "descend":
            needed = *inputs[:4], *inputs[5:], *outputs[2:], *gradients[:2]
            found = Kernel("descend_back", (1,) * 5)(*needed)
        else:
            raise NotImplementedError("The field has no second derivative.")
        return [*found, *(DisconnectedType()() for _ in inputs[len(found) :])]

    pullback = L_op  # its name from PyTensor 3


@numba_backend.register_funcify_and_cache_key(Kernel)
def _for_numba(op: Kernel, **_: Any) -> tuple[Any, str]:
    return getattr(loops, op.name), f"qlbayes-{op.name}-{_SOURCE_HASH}"


affine, affine_back = Kernel("affine", (1,)), Kernel("affine_back", (1,))
blend = Kernel("blend", (1,))
descend = Kernel("descend", (1, 1, 1, 2))
likelihood = Kernel("likelihood", (1, 1, 1))


def constant(name: str, values: np.ndarray) -> Any:
    """Data of the model, as a shared variable. Each needs a name of its own."""
    return pytensor.shared(np.ascontiguousarray(values), name, borrow=True)


def linear(name: str, matrix: np.ndarray, vector: Any, base: np.ndarray | float = 0.0) -> Any:
    """``base + matrix @ vector``, where only the vector varies."""
    base = constant(f"{name}_base", base + np.zeros(len(matrix)))
    return affine(vector, base, constant(name, matrix.T))
