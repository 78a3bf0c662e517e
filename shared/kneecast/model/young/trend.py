"""Where a cell's capacity stands and how fast it is falling, with the uncertainty of both.

The curve is taken to be a smooth fade that may change its slope, plus a slow wander (seasons, recovery after rests),
plus the scatter of single readings. All three are Gaussian, so the fit is one linear solve. Time is counted in units of
the cell's present age, which makes the fit the same on any clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve

_MOST_POINTS = 24
"""A longer record is averaged down to this many points."""
_USUAL_EXPONENT = 0.75
"""Early fade grows with a power of age between a half (diffusion through the anode's film) and one (cycling)."""
_BOW = 0.6
"""How far the shape may lie from that power, towards a root or a line, in units of the whole fade."""
_JOINTS = np.array([0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9, 0.95])
"""The shares of the age at which the slope may change."""
_BENDINESS = np.array([0.05, 0.4, 2.5])
"""How much the slope may change at a joint, in units of the whole fade. The readings choose among these."""
_BENDINESS_CHANCES = np.array([0.9, 0.09, 0.01])
_WANDER_MEMORY = 0.15
"""The share of the age over which the wander forgets itself."""
_SWELL, _SWELL_MEMORY = 2.0, 0.25
"""Readings that wander also swell and sink over longer spans, this many times as far, which a short record hides."""
_SEASON_FALL = 20
"""Wander of a given size can by itself give a slope that would lose this many times as much over the cell's age."""
_EARLIER = 0.7
"""The present slope is compared with the slope at this share of the age."""
_SMALLEST_FADE_SOH = 0.002


class Expected(NamedTuple):
    """The fade that a cell is expected to show by its present age, before its own readings are seen."""

    fade: float = 0.0
    deviation: float = 0.2


@dataclass(frozen=True)
class Trend:
    """A curve's state at `age_s`. Each `_error` is a standard deviation."""

    age_s: float
    soh: float
    soh_error: float
    fade: float
    """The SoH lost since age zero."""
    fade_error: float
    fall: float
    """The SoH that the present slope would take over as long again as the cell has lived."""
    fall_error: float
    exponent: float
    """The power of age that fade has lately followed: below one it is slowing, and above one it is speeding up."""
    log_likelihood: float


def _terms(share: Floats) -> Floats:
    """The shapes that a curve is a sum of, at shares of the age: a level, the usual fade, a bow, and the joints."""
    smooth = [np.ones_like(share), -(share**_USUAL_EXPONENT), share - np.sqrt(share)]
    return np.vstack([*smooth, -np.maximum(share - _JOINTS[:, None], 0)]).T


def _readouts() -> Floats:
    """Weights on the terms that give the present SoH, the fade, the present slope and the earlier slope."""
    step = 0.01
    new, before_earlier, earlier, before_now, now = _terms(np.array([0, _EARLIER - step, _EARLIER, 1 - step, 1]))
    return np.array([now, new - now, (before_now - now) / step, (before_earlier - earlier) / step])


_READOUTS = _readouts()


def fit_trend(curve: Curve, age_s: float, wander_soh: float, expected: Expected) -> Trend:
    """Fit the readings up to `age_s`, of which there must be at least one."""
    share, soh, counts = points(curve, age_s)
    terms = _terms(share)
    seen = max(float(share[-1] ** _USUAL_EXPONENT - share[0] ** _USUAL_EXPONENT), 0.2)
    size = max(float(soh.max() - soh[-1]) / seen, expected.fade / 2, _SMALLEST_FADE_SOH)
    prior_mean = np.zeros(terms.shape[1])
    prior_mean[:2] = soh[0], expected.fade
    prior_variance = np.empty((len(_BENDINESS), terms.shape[1]))
    prior_variance[:, :3] = 1.0, expected.deviation**2, (_BOW * size) ** 2
    prior_variance[:, 3:] = (size * _BENDINESS[:, None]) ** 2

    covariance = (terms * prior_variance[:, None]) @ terms.T + disturbance(share, counts, curve.noise, wander_soh)
    with_readouts = terms @ (prior_variance[:, :, None] * _READOUTS.T)
    surprise = soh - terms @ prior_mean
    solved = np.linalg.solve(covariance, np.dstack([np.tile(surprise, (len(_BENDINESS), 1)), with_readouts]))
    means = _READOUTS @ prior_mean + surprise @ solved[:, :, 1:]
    variances = prior_variance @ _READOUTS.T**2 - (with_readouts * solved[:, :, 1:]).sum(axis=1)

    log_likelihoods = np.log(_BENDINESS_CHANCES) - 0.5 * (solved[:, :, 0] @ surprise + np.linalg.slogdet(covariance)[1])
    log_likelihood = float(np.logaddexp.reduce(log_likelihoods))
    weights = np.exp(log_likelihoods - log_likelihood)
    mean = weights @ means
    error = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 1e-12))
    (now, fade, fall, earlier_fall), (now_error, fade_error, fall_error, _) = mean.tolist(), error.tolist()
    # Adding the error to both slopes keeps a ratio of two uncertain ones near one.
    speeding = (max(fall, 0) + fall_error) / (max(earlier_fall, 0) + fall_error)
    exponent = 1 - float(np.log(speeding) / np.log(_EARLIER))
    # A change of slope that is small beside the wander is more likely a season than a lasting change.
    lasting = fall**2 / (fall**2 + (_SEASON_FALL * wander_soh) ** 2)
    exponent = _USUAL_EXPONENT + lasting * (exponent - _USUAL_EXPONENT)
    passing = (1 - lasting) * max(fall - _USUAL_EXPONENT * max(fade, 0), 0)
    fall, fall_error = fall - passing, float(np.hypot(fall_error, passing))
    return Trend(age_s, now, now_error, fade, fade_error, fall, fall_error, exponent, log_likelihood)


def disturbance(share: Floats, counts: Floats, noise: float, wander_soh: float) -> Floats:
    """The covariance of the errors of `points`."""
    apart = np.abs(share[:, None] - share)
    wander = np.exp(-apart / _WANDER_MEMORY) + _SWELL**2 * np.exp(-0.5 * (apart / _SWELL_MEMORY) ** 2)
    return np.asarray(wander_soh**2 * wander + np.diag(noise**2 / counts + (wander_soh / 4) ** 2))


def points(curve: Curve, age_s: float) -> tuple[Floats, Floats, Floats]:
    """The share of the age, mean SoH and number of readings of each point. Later points hold fewer readings."""
    known = int(curve.age_s.searchsorted(age_s, side="right"))
    share, soh = curve.age_s[:known] / age_s, curve.soh[:known]
    if known <= _MOST_POINTS:
        return share, soh, np.ones(known)
    starts = np.unique((known * (1 - np.linspace(1, 0, _MOST_POINTS, endpoint=False) ** 1.3)).astype(np.int64))
    counts = np.diff(starts, append=known).astype(float)
    return np.add.reduceat(share, starts) / counts, np.add.reduceat(soh, starts) / counts, counts
