"""The posterior of a normal value u after one yes/no trial, as a function of a standard normal z.

Let u and the noise be standard normal, and let it be known that ``mean + sd u + noise > 0``. With

    t = mean / sqrt(1 + sd**2),    d = sd / sqrt(1 + sd**2),    r(t) = phi(t) / Phi(t),

u is then skew normal, with the cumulants ``d r``, ``1 + d**2 r'`` and ``d**3 r''``. `skew` comes
near those three. It need not be exact, since it only shapes the sampler's coordinates.
"""

from typing import NamedTuple

import numpy as np

from qlbayes.bayes.nuts.loops import loop

# r is taken as softplus(AT_0 - STEEPNESS t) / STEEPNESS, which has its value and its slope at 0.
AT_0 = 0.562
STEEPNESS = 1.27
# sqrt(BEND + z**2) bends like a parabola over the bulk of z, but its slope stays below 1.
BEND = 4.0
MEAN_BEND = 2.22  # its mean


class Slope(NamedTuple):
    """Derivatives in the arguments of `skew`."""

    z: float
    mean: float
    sd: float


@loop
def skew(z: float, mean: float, sd: float) -> tuple[float, Slope, Slope]:
    """u, its slopes, and those of ``log(du / dz)``. Here ``x_t`` is the derivative of x in t."""
    per_total = 1 / np.sqrt(1 + sd * sd)
    t = mean * per_total
    d = sd * per_total
    x = AT_0 - STEEPNESS * t
    small = np.exp(-abs(x))
    r = (max(x, 0.0) + np.log(1 + small)) / STEEPNESS
    fall = (1.0 if x > 0 else small) / (1 + small)  # -r'
    variance = 1 - d * d * fall
    width = np.sqrt(variance)
    lean = d**3 * fall * (1 - fall) / variance  # follows the skewness, and stays below 1
    root = np.sqrt(BEND + z * z)
    bent = z + lean * (root - MEAN_BEND)
    u = d * r + width * bent

    fall_t = -STEEPNESS * fall * (1 - fall)
    log_width_t = -d * d * fall_t / variance / 2
    log_width_d = -d * fall / variance
    lean_t = d**3 * (1 - 2 * fall) * fall_t / variance - 2 * lean * log_width_t
    lean_d = 3 * d * d * fall * (1 - fall) / variance - 2 * lean * log_width_d
    bent_z = 1 + lean * z / root
    u_t = -d * fall + width * (bent * log_width_t + (root - MEAN_BEND) * lean_t)
    u_d = r + width * (bent * log_width_d + (root - MEAN_BEND) * lean_d)
    log_z = lean * BEND / (root**3 * bent_z)
    log_t = log_width_t + lean_t * z / (root * bent_z)
    log_d = log_width_d + lean_d * z / (root * bent_z)
    t_sd = -t * d * per_total
    d_sd = per_total**3
    of_u = Slope(width * bent_z, u_t * per_total, u_t * t_sd + u_d * d_sd)
    of_log = Slope(log_z, log_t * per_total, log_t * t_sd + log_d * d_sd)
    return u, of_u, of_log
