"""The model's latent terms in the one form that the sampler needs, whatever their kind of prior.

A term is a sequence of *nodes*. Each is normal given a few earlier ones, its *conditioning set*:

    u_i | earlier nodes ~ Normal(sum over j of w_ij u_j, variance * s_i²)

For a kernel that is Vecchia's approximation. For a sparse precision and for independent blocks
it is exact: it is their Cholesky factor. A term's *weights* are one flat array, in which each s_i
is followed by its w_ij; nodes that have the same ones share them.

The hyperparameters in `values` may be numbers or, unless a method says otherwise, on a tape.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from qlbayes.bayes.nuts.fields import (
    GraphField,
    KernelField,
    Sets,
    Space,
    has_panel,
    share_of_field,
)
from qlbayes.bayes.priors import Priors
from qlbayes.errors import DataError
from qlbayes.linalg.graph_prior import GraphPrior
from qlbayes.linalg.priors import BlockPrior, KernelPrior
from qlbayes.model.model import Model, Smooth
from qlbayes.model.parameters import Values
from qlbayes.model.terms.field import Field
from qlbayes.model.terms.term import Term


@dataclass(frozen=True, eq=False)
class LatentTerm(ABC):
    """Row i of the linear predictor gets ``multiplier[i] * u[node[i]]``."""

    name: str  # of the model's term, of which this may be a part
    node: np.ndarray
    multiplier: np.ndarray

    def __len__(self) -> int:
        return len(self.sets.size)

    @property
    @abstractmethod
    def sets(self) -> Sets:
        """Each node's conditioning set."""

    @abstractmethod
    def variance(self, values: Values) -> Any:
        """What multiplies each s_i²."""

    @abstractmethod
    def weights(self, values: Values) -> np.ndarray:
        """At numbers."""

    @property
    def component(self) -> np.ndarray:
        """For each node, the set of nodes with which it sums to zero, counted from 0; or -1."""
        return np.full(len(self), -1)

    @cached_property
    def Z(self) -> sparse.csr_array:
        where = np.arange(len(self.node)), self.node
        return sparse.csr_array((self.multiplier, where), (len(self.node), len(self)))

    def centred(self, u: np.ndarray) -> np.ndarray:
        """Less the mean of each `component`. The nodes are the last axis."""
        which = np.flatnonzero(self.component >= 0)
        if not len(which):
            return u
        shape = len(self), self.component.max() + 1
        members = sparse.csr_array((np.ones(len(which)), (which, self.component[which])), shape)
        means = u.reshape(-1, len(self)) @ members / members.sum(axis=0)
        return u - (means @ members.T).reshape(u.shape).astype(u.dtype)


@dataclass(frozen=True, eq=False)
class Column(LatentTerm):
    """One column of a block prior. A level's value is conditioned on its earlier columns.

    The columns are first made orthogonal over the rows, so that the data inform each separately.
    """

    position: int  # among the columns
    factor: Callable[[Values], np.ndarray]  # a root of the covariance of a level's columns
    loadings: np.ndarray  # what this column adds to each of the model's own

    @cached_property
    def sets(self) -> Sets:
        count = int(self.node.max()) + 1
        earlier = np.arange(count)[:, None] + count * np.arange(-self.position, 0)
        return Sets(np.full(count, self.position), earlier.ravel(), np.zeros(count, int))

    def variance(self, values: Values) -> Any:
        return self.regression(values)[1]

    def weights(self, values: Values) -> np.ndarray:
        return np.array([1.0, *self.regression(values)[0]])

    def regression(self, values: Values) -> tuple[list[Any], Any]:
        """Its weights on the earlier columns and its conditional variance, by Gram-Schmidt."""
        count = self.position + 1
        left = list(self.factor(values)[:count])  # what the earlier columns leave of each row
        combination = list(np.eye(count))  # that, as a combination of the rows
        for k in range(count):
            for j in range(k):
                slope = left[k] @ left[j] / (left[j] @ left[j])
                left[k] = left[k] - np.multiply(left[j], slope)
                combination[k] = combination[k] - np.multiply(combination[j], slope)
        return list(-combination[-1][:-1]), left[-1] @ left[-1]


@dataclass(frozen=True, eq=False)
class FieldPart(LatentTerm):
    """A field; or over time, its lasting part or its fading part.

    A fading part with a node at every site and time is an autoregression of fields g in space:
    ``u(t) = r u(t - gap) + sqrt(1 - r²) g(t)``, where ``r = carryover ** gap``.
    """

    model: Model
    space: Space
    fading: bool

    @classmethod
    def of(cls, model: Model, space: Space, fading: bool) -> "FieldPart":
        node = _node_of_visit(model, space, fading)[model.design.visit]
        return cls(space.field.name, node, np.ones(len(node)), model, space, fading)

    @property
    def node_of_visit(self) -> np.ndarray:
        return _node_of_visit(self.model, self.space, self.fading)

    @property
    def times(self) -> int:
        """How many times `space` is repeated. A site's nodes are together."""
        return _times(self.model, self.space, self.fading)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The distinct gaps of its autoregression; none if it has none."""
        carries = self.times > 1 and any(p.name == "carryover" for p in self.space.field.parameters)
        return np.unique(np.diff(self.model.design.visits.steps)) if carries else np.empty(0)

    @cached_property
    def sets(self) -> Sets:
        """After the first time: the site a gap ago, and each neighbour now and a gap ago."""
        in_space, times = self.space.sets, self.times
        if times == 1:
            return in_space
        site, time = np.divmod(np.arange(len(in_space.size) * times), times)
        size, sd_at = in_space.size[site], in_space.sd_at[site]
        carries = (time > 0) & (len(self.gaps) > 0)
        gap = self.gaps.searchsorted(np.diff(self.model.design.visits.steps, prepend=0))[time]
        sd_at = np.where(carries, (1 + 2 * gap) * len(self.space.is_sd) + 2 * sd_at, sd_at)
        sets = Sets(np.where(carries, 2 * size + 1, size), np.empty(0), sd_at)

        owner, j = sets.owner, sets.place
        rank = np.where(carries[owner], (j - 1) // 2, j)  # of the neighbour; -1 for the site itself
        neighbour = np.append(in_space.members, 0)[in_space.start[site[owner]] + rank]
        neighbour = np.where(rank < 0, site[owner], neighbour)
        is_past = carries[owner] & (j % 2 == 0)
        return sets._replace(members=neighbour * times + time[owner] - is_past)

    def variance(self, values: Values) -> Any:
        return self.model.latent_variances(values)[self.name] * share_of_field(values, self.fading)

    def autoregression(self, values: Values) -> list[tuple[Any, Any]]:
        """For each gap, r and sqrt(1 - r²)."""
        carried = [values["carryover"] ** gap for gap in self.gaps]
        return [(r, (1 - r**2) ** 0.5) for r in carried]

    def weights(self, values: Values) -> np.ndarray:
        """Those in space, and then for each gap twice as many, in the order of `sets`."""
        w, is_sd = self.space.weights(values), self.space.is_sd
        over_time = [
            np.column_stack([np.where(is_sd, fresh * w, w), np.where(is_sd, r, -r * w)]).ravel()
            for r, fresh in self.autoregression(values)
        ]
        return np.concatenate([w, *over_time])

    @cached_property
    def component(self) -> np.ndarray:
        in_space = self.space.component[:, None]
        return np.where(in_space < 0, -1, in_space * self.times + np.arange(self.times)).ravel()


def _times(model: Model, space: Space, fading: bool) -> int:
    return len(model.design.visits.steps) if fading and not space.over_visits else 1


def _node_of_visit(model: Model, space: Space, fading: bool) -> np.ndarray:
    times = _times(model, space, fading)
    return space.node_of_visit * times + model.design.visits.time % times


def latent_terms(model: Model, priors: Priors, typical: Values) -> list[LatentTerm]:
    """All of a model's, from few nodes to many. `typical` has a value for each hyperparameter."""
    terms: list[LatentTerm] = []
    for term, prior in zip(model.terms, model.priors(typical).values()):
        if type(prior) is BlockPrior:
            terms += _block_columns(model, term)
        elif type(prior) in (KernelPrior, GraphPrior) and term is model.field:
            terms += _field_parts(model, term, priors, type(prior) is GraphPrior, typical)
        else:
            raise DataError(
                f"The sampler cannot take the term {term.name}, whose prior is a "
                f'{type(prior).__name__}. Use method="pymc".'
            )
    for smooth in model.smooths:
        terms += _smooth_columns(model, smooth)
    # By the nodes that have data. A field stays before the noise of the same nodes.
    return sorted(terms, key=lambda term: len(np.unique(term.node)))


def _field_parts(
    model: Model, field: Field, priors: Priors, on_graph: bool, typical: Values
) -> list[LatentTerm]:
    visits = model.design.visits
    space: Space = GraphField(field) if on_graph else KernelField.cheapest(field, priors, typical)
    parts: list[LatentTerm] = [FieldPart.of(model, space, fading=False)]
    if visits.repeated:
        if not on_graph and not has_panel(visits):
            space = KernelField.cheapest(field, priors, typical, over_visits=True)
        parts.append(FieldPart.of(model, space, fading=True))
    return parts


def _block_columns(model: Model, term: Term) -> list[LatentTerm]:
    """With Z = Q R, and R unit triangular, the columns are those of Q and their values are R u."""
    R = np.linalg.qr(term.Z.columns, mode="r")
    R /= R.diagonal()[:, None]
    inverse = linalg.solve_triangular(R, np.eye(len(R)))

    def factor(values: Values) -> np.ndarray:
        prior: Any = term.prior(model.latent_variances(values), values)
        return R @ prior.factor

    return [
        Column(term.name, term.codes, term.Z.columns @ loadings, k, factor, loadings)
        for k, loadings in enumerate(inverse.T)
    ]


def _smooth_columns(model: Model, smooth: Smooth) -> list[LatentTerm]:
    """One level. Its coefficients are independent and alike, and so is any rotation of them."""
    X = model.design.X[:, smooth.columns]
    level = np.zeros(len(X), int)

    def factor(values: Values) -> np.ndarray:
        return np.array([[values[smooth.sd.name]]])

    return [
        Column(smooth.name, level, X @ axis, 0, factor, axis)
        for axis in np.linalg.svd(X, full_matrices=False)[2]
    ]
