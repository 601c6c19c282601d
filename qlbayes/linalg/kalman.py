"""Few sites at many times: the Kalman filter, which is exact and costs the same for each time.

The fading part of the field is Markov, so the filter's innovations whiten it, together with the
noise and any intercept for each time. That gives ``inv(L)`` for a Cholesky factor L of their
covariance. What a site keeps at all times has the covariance G. It is added by Woodbury's
identity, with E the whitened indicators of the sites (Durbin and Koopman 2012, section 6.2):

    inv(C)    = inv(L)' (I - E inv(I + G E' E) G E') inv(L)
    log det C = 2 log det L + log det (I + G E' E)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qlbayes.data.visits import Visits
from qlbayes.linalg.base import SMALLEST_PIVOT, Covariance, singular
from qlbayes.spatial.kernel import Kernel


class _Time(NamedTuple):
    visits: np.ndarray
    sites: np.ndarray | slice  # of those visits


class _Update(NamedTuple):
    """What the filter does at one time."""

    whitening: np.ndarray  # the inverse Cholesky factor of the innovations' covariance
    gain: np.ndarray  # the covariance of the state with the whitened innovations


class Kalman:
    name = "Kalman filter"
    exact = True

    def __init__(self, visits: Visits) -> None:
        self.visits = visits
        by_time = np.argsort(visits.time, kind="stable")
        ends = np.cumsum(np.bincount(visits.time, minlength=len(visits.steps)))[:-1]
        self.times = [
            _Time(now, slice(None) if len(now) == len(visits.sites) else visits.site[now])
            for now in np.split(by_time, ends)
        ]

    def at(
        self,
        kernel: Kernel,
        signal: float,
        noise: np.ndarray,
        site_noise: float = 0.0,
        time_noise: float = 0.0,
    ) -> Covariance:
        """`site_noise` is shared by all visits to a site, and `time_noise` by all at a time."""
        sites = self.visits.sites
        in_space = (
            signal * kernel.matrix(sites.xy, sites.xy) * (sites.group[:, None] == sites.group)
        )
        matrix = _Matrix(
            self.visits,
            self.times,
            fading=(1 - kernel.lasting) * in_space,
            G=kernel.lasting * in_space + site_noise * np.eye(len(sites)),
            carried=np.append(0, kernel.carryover ** np.diff(self.visits.steps)),
            noise=noise,
            time_noise=time_noise,
        )
        return Covariance(matrix.multiply, matrix.solve, lambda: matrix.logdet)


@dataclass
class _Matrix:
    visits: Visits
    times: list[_Time]
    fading: np.ndarray  # the covariance of the state at any one time
    G: np.ndarray
    carried: np.ndarray  # to each time, the share of the state at the time before
    noise: np.ndarray
    time_noise: float

    def multiply(self, b: np.ndarray) -> np.ndarray:
        visits = self.visits
        table = np.zeros((len(self.times), len(visits.sites), b.shape[1]))
        table[visits.time, visits.site] = b
        # Each time's sum over the earlier times, and over the later, is a bidiagonal solve.
        flat = table.reshape(len(table), -1)
        bands = np.array([np.ones(len(table)), -np.roll(self.carried, -1)])
        earlier, later = (lapack.dtbtrs(bands, flat, "L", trans)[0] for trans in "NT")
        product = self.fading @ (earlier + later - flat).reshape(table.shape)
        product += self.G @ table.sum(axis=0) + self.time_noise * table.sum(axis=1, keepdims=True)
        return product[visits.time, visits.site] + self.noise[:, None] * b

    def solve(self, b: np.ndarray) -> np.ndarray:
        E = self._E
        white = self._whitened(b, self._updates)
        white -= E @ np.linalg.solve(self._capacitance(E), self.G @ (E.T @ white))
        solved = np.empty(b.shape)
        adjoint = np.zeros((len(self.G), b.shape[1]))
        for time, update, carried in reversed([*zip(self.times, self._updates, self.carried)]):
            solved[time.visits] = now = update.whitening.T @ (
                white[time.visits] + update.gain.T @ adjoint
            )
            adjoint[time.sites] -= now
            adjoint *= carried
        return solved

    @cached_property
    def logdet(self) -> float:
        """Unless a solve has needed the filter's matrices, they are not kept."""
        updates = vars(self).get("_updates") or list(self._filter())
        E = self._E if "_E" in vars(self) else self._whitened_sites(updates)
        pivots = np.concatenate([update.whitening.diagonal() for update in updates])
        return np.linalg.slogdet(self._capacitance(E))[1] - 2 * np.log(pivots).sum()

    @cached_property
    def _updates(self) -> list[_Update]:
        return list(self._filter())

    def _filter(self) -> Iterator[_Update]:
        P = self.fading  # the state's covariance, given the visits so far
        for time, carried in zip(self.times, self.carried):
            P = self.fading + carried**2 * (P - self.fading)
            with_state = P[time.sites]
            innovations = with_state[:, time.sites] + self.time_noise
            if not len(innovations):  # a sample of the sites may miss a time
                yield _Update(innovations, with_state.T)
                continue
            innovations.flat[:: len(innovations) + 1] += self.noise[time.visits]
            factor, failed = lapack.dpotrf(innovations, lower=True)
            if failed or factor.diagonal().min() < SMALLEST_PIVOT:
                raise singular()
            whitening = lapack.dtrtri(factor, lower=True)[0]
            gain = (whitening @ with_state).T
            P = P - gain @ gain.T
            yield _Update(whitening, gain)

    def _whitened(self, b: np.ndarray, updates: list[_Update]) -> np.ndarray:
        """inv(L) b."""
        white = np.empty(b.shape)
        state = np.zeros((len(self.G), b.shape[1]))
        for time, update, carried in zip(self.times, updates, self.carried):
            state *= carried
            white[time.visits] = now = update.whitening @ (b[time.visits] - state[time.sites])
            state += update.gain @ now
        return white

    @cached_property
    def _E(self) -> np.ndarray:
        return self._whitened_sites(self._updates)

    def _whitened_sites(self, updates: list[_Update]) -> np.ndarray:
        return self._whitened(np.eye(len(self.G))[self.visits.site], updates)

    def _capacitance(self, E: np.ndarray) -> np.ndarray:
        return np.eye(len(self.G)) + self.G @ (E.T @ E)
