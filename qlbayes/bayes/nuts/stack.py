"""A model's latent components, stacked from few nodes to many."""

from dataclasses import dataclass, field, replace

import numpy as np

from qlbayes.bayes.nuts.field import Approximation, bulk_kernels
from qlbayes.bayes.nuts.unknowns import Unknowns, make_unknowns, natural
from qlbayes.bayes.priors import Priors
from qlbayes.model.model import Model
from qlbayes.spatial.correlation import Independent


@dataclass(frozen=True, eq=False)
class Part:
    """An effect, or the lasting or the fading part of the field.

    Its variance is ``factor * prod(value**power * (1 - value)**rest_power)`` over the parameters.
    """

    name: str
    node: np.ndarray  # of each row
    powers: dict[str, int]
    rest_powers: dict[str, int] = field(default_factory=dict)
    factor: float = 1.0
    approximation: Approximation | None = None  # for a part of the field

    def __len__(self) -> int:
        return len(self.approximation.graph) if self.approximation else int(self.node.max()) + 1

    def using(self, approximation: Approximation) -> "Part":
        """The same part of the field, under another approximation."""
        node = approximation.graph.node[approximation.field.design.visit]
        return replace(self, node=node, approximation=approximation)


@dataclass(frozen=True, eq=False)
class Stack:
    """A model with its priors, as the sampler sees it: unknowns, and parts from coarse to fine."""

    model: Model
    unknowns: Unknowns
    to_beta: np.ndarray  # from the coefficients that the priors are stated for
    parts: list[Part]

    @classmethod
    def of(cls, model: Model, priors: Priors) -> "Stack":
        """With the cheapest approximation of the field."""
        effects = [Part(e.name, e.codes, {e.sd.name: 2}) for e in model.effects]
        parts = _field_parts(model, priors) + _site_noise(model) + effects
        # By the nodes that have data. A field stays before the noise of the same nodes.
        parts.sort(key=lambda part: len(np.unique(part.node)))
        to_beta = np.linalg.inv(priors.to_stated(model.design))
        return cls(model, make_unknowns(model, priors), to_beta, parts)

    @property
    def names(self) -> list[str]:
        """Of the parameters, which follow the coefficients among the unknowns."""
        return [parameter.name for parameter in self.model.latent_parameters]

    @property
    def X(self) -> np.ndarray:
        return self.model.design.X @ self.to_beta

    @property
    def approximations(self) -> list[Approximation]:
        return [part.approximation for part in self.parts if part.approximation]

    def values(self, free: np.ndarray) -> dict[str, float]:
        """The parameters at these free unknowns."""
        numbered = enumerate(self.names, start=len(self.to_beta))
        return {name: natural(self.unknowns, k, free[k])[0] for k, name in numbered}

    def parameters(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """By name, from draws of all the unknowns."""
        return {name: values[..., k] for k, name in enumerate(self.names, len(self.to_beta))}

    def eta(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """The linear predictor by draw and row, from draws of the unknowns and the nodes."""
        eta = values[:, : len(self.to_beta)] @ self.X.T + self.model.design.offset
        for part, nodes in zip(self.parts, self._by_part(latent)):
            eta += nodes[:, part.node]
        return eta

    def refined(self, draws: dict[str, np.ndarray]) -> "Stack":
        """With enough neighbours for the field at these draws of the parameters."""
        if self.model.field is None:
            return self
        typical = self.model.field.kernel({name: np.median(d) for name, d in draws.items()})
        bulk = bulk_kernels(self.model.field, draws)
        parts = [
            part.using(part.approximation.good_enough(typical, bulk))
            if part.approximation
            else part
            for part in self.parts
        ]
        return replace(self, parts=parts)

    def split(self, latent: np.ndarray) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        """The field by visit and each effect by level, from the values of all nodes."""
        by_visit = []
        effects = {}
        for part, values in zip(self.parts, self._by_part(latent)):
            if part.approximation:
                by_visit.append(values[..., part.approximation.graph.node])
            else:
                effects[part.name] = values.copy()
        return (sum(by_visit[1:], by_visit[0]) if by_visit else None), effects

    def _by_part(self, latent: np.ndarray) -> list[np.ndarray]:
        return np.split(latent, np.cumsum([len(part) for part in self.parts], dtype=int), axis=-1)


def _field_parts(model: Model, priors: Priors) -> list[Part]:
    """Their variances are ``field_sd**2 * (1 - nugget)``, times ``lasting`` and its rest."""
    if model.field is None:
        return []
    whole = Part("field", model.design.visit, {"field_sd": 2})
    if model.fixed_nugget is None:
        whole = replace(whole, rest_powers={"nugget": 1})
    else:
        whole = replace(whole, factor=1 - model.fixed_nugget)
    in_space = Approximation.first(model.field, priors, fading=False)
    if not model.design.visits.repeated:
        return [whole.using(in_space)]
    over_time = Approximation.first(model.field, priors, fading=True)
    lasting = replace(whole, name="lasting field", powers=whole.powers | {"lasting": 1})
    fading = replace(whole, name="fading field", rest_powers=whole.rest_powers | {"lasting": 1})
    return [lasting.using(in_space), fading.using(over_time)]


def _site_noise(model: Model) -> list[Part]:
    """Its variance is ``field_sd**2 * nugget``."""
    if isinstance(model.correlation, Independent) or model.fixed_nugget == 0:
        return []
    noise = model.site_noise
    if model.fixed_nugget is None:
        return [Part(noise.name, noise.codes, {"field_sd": 2, "nugget": 1})]
    return [Part(noise.name, noise.codes, {"field_sd": 2}, factor=model.fixed_nugget)]
