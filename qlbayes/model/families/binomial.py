"""Yes/no outcomes, singly or as events out of trials. What was tuned on 0/1 data is here."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.values import Locate, as_counts, as_response
from qlbayes.errors import DataError
from qlbayes.model.families.base import Family, Outcome, Residuals, Words
from qlbayes.model.families.links import BINARY_LINKS, BinaryLink

# One event where the fitted probability is tiny has a huge residual. It says almost nothing of
# the coefficients, yet would decide a variogram or a dispersion alone. So there a residual is
# capped at this many times that of the rarer outcome, at the overall share of events.
CAP = 3
# How far the residuals' mean square may stray from its value at the informative rows. On maps
# with no strong covariate the two differ by less, so the bound does nothing there.
MEAN_SQUARE_BOUND = 1.15

_LOGIT_WORDS = Words(
    scale="log odds",
    mean="probability",
    glm="logistic",
    multiplied="odds",
    ratio="odds ratio",
    outcome="share",
    separation="predicts {} perfectly in part of the data",
)
_WORDS = {
    "logit": _LOGIT_WORDS,
    "probit": replace(_LOGIT_WORDS, scale="probit", glm="probit", multiplied=None, ratio=None),
    "cloglog": replace(
        _LOGIT_WORDS,
        scale="cloglog",
        glm="cloglog",
        multiplied="underlying rate",
        ratio="rate ratio",
    ),
}


class Binomial(Family):
    """One trial has mean p and variance p (1 - p)."""

    name = "binomial"
    links = tuple(BINARY_LINKS)
    aliases = ("bernoulli", "binary")
    discrete = True
    takes_trials = True
    one_trial_shows_noise = False  # a mixture of yes/no outcomes is a yes/no outcome
    mean_fixes_variance = True
    thresholded = True
    simulated_field_sd = 1.5  # gives clear patches
    _link: BinaryLink

    def __init__(self, link: str) -> None:
        self.words = _WORDS[link]
        super().__init__(link)
        # These are set on the log odds, and carry over in proportion to each link's own noise.
        unit = self._link.noise_sd / BINARY_LINKS["logit"].noise_sd
        self.slope_prior_sd = 2.5 * unit  # seldom more than from 1% to 50% (Gelman et al. 2008)
        self.intercept_prior_sd = 3 * unit  # 95% of overall shares between 0.3% and 99.7%
        self.latent_prior_sd = 2 * unit  # about as strong as the outcome's own noise
        self.negligible = 0.18 * unit  # a tenth of that noise's SD

    def read(
        self, response: pd.Series, trials: pd.Series | None, event: object, locate: Locate
    ) -> Outcome:
        name = str(response.name)
        if trials is None:
            y, value = as_response(response, name, locate, event)
            outcome = Outcome(y, np.ones(len(y)), f"{name} = {value}")
        elif event is not None:
            raise DataError("With trials= the response counts the events, so leave out event=.")
        else:
            outcome = _out_of(response, trials, locate)
        if outcome.y.sum() in (0, outcome.trials.sum()):
            raise DataError(
                f"The response {name!r} is constant: it has the same outcome in all "
                f"{len(response)} rows used, so nothing can be learned. Check the column and any "
                f"filter on the data."
            )
        return outcome

    def sum_of_squares(self, y: np.ndarray) -> np.ndarray:
        return y  # a yes/no outcome is its own square

    def describe(self, event: str, y: np.ndarray, trials: np.ndarray) -> str:
        return f"Event: {event} ({y.sum() / trials.sum():.1%})"

    @property
    def glm_method(self) -> str:
        return "logistic" if self.link == "logit" else "glm"

    def sd(self, eta: np.ndarray) -> np.ndarray:
        return self._link.sd(eta)

    def working_weights(self, eta: np.ndarray) -> np.ndarray:
        return self.sd(eta) * self._link.log_odds_slope(eta)

    def loadings(self, eta: np.ndarray) -> np.ndarray:
        """phi(z) / sqrt(p (1 - p)) with z = inverse Phi(p): the event is a field below z.

        The constant of the normal density phi is left out, as only ratios of loadings are used.
        """
        if self.link_loadings:
            return self.working_weights(eta)
        log_odds = np.abs(self._link.log_odds(eta))
        log_rarer = special.log_expit(-log_odds)
        z = special.ndtri_exp(log_rarer)
        log_sd = log_rarer + log_odds / 2  # since p (1 - p) = rarer^2 * odds
        return np.exp(-(z**2) / 2 - log_sd)

    def pearson_residuals(
        self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray, *, capped: bool = False
    ) -> Residuals:
        of_event, of_other = self._residual_sizes(eta, _cap(y, trials) if capped else np.inf)
        share = y / trials
        return Residuals(
            mean=share * of_event - (1 - share) * of_other,
            squares=trials * share * (1 - share) * (of_event + of_other) ** 2,
        )

    def count_capped(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> int:
        of_event, of_other = self._residual_sizes(eta, np.inf)
        cap = _cap(y, trials)
        return int(y @ (of_event > cap) + (trials - y) @ (of_other > cap))

    def dispersion_factor(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        """What holds the mean square near ``sum (y - p)^2 / sum p (1 - p)``.

        Under a strong covariate most Pearson residuals are near zero and a few are large, so
        their plain mean square is erratic, and usually too low. Ordinarily the factor is 1.
        """
        p = self.mean(eta)
        informative = self.scores(y, trials, p)["brier"].sum() / (trials @ (p * (1 - p)))
        of_event, of_other = self._residual_sizes(eta, _cap(y, trials))
        mean_square = (y @ of_event**2 + (trials - y) @ of_other**2) / trials.sum()
        ratio = mean_square / informative
        return float(np.clip(ratio, 1 / MEAN_SQUARE_BOUND, MEAN_SQUARE_BOUND) / ratio)

    def log_density(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        orders = -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)  # log choose(n, y)
        return orders - self._losses(y, trials, eta)

    def cdf(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        no_event = special.expit(-self._link.log_odds(eta))
        return np.where(
            y < 0, 0, np.where(y < trials, special.betainc(trials - y, y + 1, no_event), 1)
        )

    def survival(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        event = self.mean(eta)
        return np.where(
            y < 0, 1, np.where(y < trials, special.betainc(y + 1, trials - y, event), 0)
        )

    def log_loss(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> float:
        return float(self._losses(y, trials, eta).sum())

    def draw(self, trials: np.ndarray, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(trials.astype(int), self.mean(eta))

    def scores(self, y: np.ndarray, trials: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "brier": y * (1 - mean) ** 2 + (trials - y) * mean**2,
            "log_score": -special.xlogy(y, mean) - special.xlogy(trials - y, 1 - mean),
        }

    def observe(self, pm: Any, eta: Any, trials: Any, **options: Any) -> Any:
        log_odds = self._link.symbolic_log_odds(pm, eta)
        if trials is None:
            return pm.Bernoulli("y", logit_p=log_odds, **options)
        return pm.Binomial("y", n=trials, logit_p=log_odds, **options)

    def _losses(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        log_odds = self._link.log_odds(eta)
        of_likelier = np.log1p(np.exp(-np.abs(log_odds)))
        unlikely = np.where(log_odds > 0, trials - y, y)  # trials with the less likely outcome
        return trials * of_likelier + unlikely * np.abs(log_odds)

    def _residual_sizes(self, eta: np.ndarray, cap: float) -> tuple[np.ndarray, np.ndarray]:
        """The absolute residual of an event, sqrt((1 - p) / p), and of a non-event."""
        largest = 400  # log odds; beyond it the squares would overflow
        root_odds = np.exp(np.clip(self._link.log_odds(eta), -largest, largest) / 2)
        return np.minimum(1 / root_odds, cap), np.minimum(root_odds, cap)


def _cap(y: np.ndarray, trials: np.ndarray) -> float:
    share = y.sum() / trials.sum()
    return CAP / np.sqrt(min(share, 1 - share))


def _out_of(response: pd.Series, totals: pd.Series, locate: Locate) -> Outcome:
    y = as_counts(response, str(response.name), locate)
    trials = as_counts(totals, str(totals.name), locate)
    if (too_many := y > trials).any():
        raise DataError(
            f"The successes in {response.name!r} exceed the trials in {totals.name!r} at "
            f"{locate(too_many)}. Correct those rows; trials is the total, not the failures."
        )
    return Outcome(y, trials, f"{response.name} out of {totals.name}")
