"""From the model's parameters to the few numbers that the layers are built from."""

from typing import NamedTuple

import numpy as np

from qlbayes.bayes.nuts.loops import loop
from qlbayes.bayes.nuts.stencils import FIRST_RANGE, KERNEL_SIZE, SECOND_RANGE
from qlbayes.bayes.nuts.unknowns import Unknowns, natural

# The dials are one vector: the kernel's parameters, the stretch, then five for each layer. Those
# are its SD; the variances of later layers that act as noise on its nodes, and as its rival; and
# for an effect, the share of the data's mean that it cedes to them, and the widening of its own.
STRETCH = KERNEL_SIZE
SD, NOISE, RIVAL, CEDED, WIDENING = range(5)
EACH_LAYER = 5
DIFFERENCE = 1e-5  # on the free scales; central differences then keep ten digits


class Wiring(NamedTuple):
    """How the dials follow from the parameters.

    Only `kernel` to `rest_power` belong to the model. The others shape the coordinates.
    """

    kernel: np.ndarray  # the kernel's fixed parameters
    kernel_from: np.ndarray  # for each, the parameter that replaces it, or -1
    # A layer's variance is ``factor * prod(value**power * (1 - value)**rest_power)``.
    factor: np.ndarray
    power: np.ndarray
    rest_power: np.ndarray
    noise: np.ndarray  # [a, b]: the share of layer b's variance that blurs the data on a node of a
    rival: np.ndarray  # [a, b]: the share that instead competes with a, having its correlation
    common: np.ndarray  # [a, b]: the share that moves all levels of an effect a together
    levels: np.ndarray  # of each layer
    data_variance: np.ndarray  # of the pilot's observation of a typical node
    # The square of the stretch is ``level + sum(roughness * variance / range**spatial)``.
    level: float
    roughness: np.ndarray
    spatial: np.ndarray


@loop
def place(layer: int, dial: int) -> int:
    """Where one of a layer's dials is in the vector."""
    return STRETCH + 1 + EACH_LAYER * layer + dial


@loop
def variances(wiring: Wiring, values: np.ndarray) -> np.ndarray:
    """Each layer's variance, at these values of the parameters."""
    result = np.empty(len(wiring.factor))
    for layer in range(len(result)):
        result[layer] = wiring.factor[layer]
        for k in range(len(values)):
            for _ in range(wiring.power[layer, k]):
                result[layer] *= values[k]
            for _ in range(wiring.rest_power[layer, k]):
                result[layer] *= 1 - values[k]
    return result


@loop
def set_dials(wiring: Wiring, values: np.ndarray) -> np.ndarray:
    """The dials at these values of the parameters. Layers are built divided by the stretch.

    With yes/no data, a rougher field lets the whole linear predictor stretch at little cost in
    likelihood. Sampling its parts divided by that stretch removes the ridge.
    """
    variance = variances(wiring, values)
    dials = np.zeros(place(len(variance), SD))
    for slot in range(KERNEL_SIZE):
        k = wiring.kernel_from[slot]
        dials[slot] = wiring.kernel[slot] if k < 0 else values[k]
    mean_range = np.sqrt(dials[FIRST_RANGE] * dials[SECOND_RANGE])
    square = wiring.level
    for layer in range(len(variance)):
        square += wiring.roughness[layer] * variance[layer] / mean_range ** wiring.spatial[layer]
    dials[STRETCH] = np.sqrt(square)
    for layer in range(len(variance)):
        dials[place(layer, SD)] = np.sqrt(variance[layer] / square)
        common = 0.0
        for later in range(layer + 1, len(variance)):
            dials[place(layer, NOISE)] += wiring.noise[layer, later] * variance[later] / square
            dials[place(layer, RIVAL)] += wiring.rival[layer, later] * variance[later] / square
            common += wiring.common[layer, later] * variance[later] / square
        # The data on the mean of an effect's levels are blurred by all that is common to them.
        # So that share of their mean is ceded to later layers, and the mean's posterior is wider.
        own = variance[layer] / square
        blur = wiring.data_variance[layer] + dials[place(layer, NOISE)]
        common *= wiring.levels[layer]
        ceded = common / (common + own + blur)
        dials[place(layer, CEDED)] = ceded
        dials[place(layer, WIDENING)] = np.sqrt(1 + ceded * own / blur)
    return dials


@loop
def set_dials_back(
    wiring: Wiring,
    unknowns: Unknowns,
    free: np.ndarray,
    values: np.ndarray,
    d_dials: np.ndarray,
    d_free: np.ndarray,
) -> None:
    """Adds to `d_free` for the parameters, which are the last unknowns, by central differences."""
    first = len(free) - len(values)
    for k in range(first, len(free)):
        value = values[k - first]
        values[k - first] = natural(unknowns, k, free[k] + DIFFERENCE)[0]
        above = set_dials(wiring, values)
        values[k - first] = natural(unknowns, k, free[k] - DIFFERENCE)[0]
        below = set_dials(wiring, values)
        values[k - first] = value
        for dial in range(len(d_dials)):
            d_free[k] += d_dials[dial] * (above[dial] - below[dial]) / (2 * DIFFERENCE)
