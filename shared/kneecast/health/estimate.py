"""An estimate of one cell's health through its life, and the names of what it may rest on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

from kneecast.arrays import Floats

Source = Literal["checkup", "pack_test", "full_discharge", "bms", "charge_over_soc", "charge_curve", "cohort_checkups"]

_PROBED = np.linspace(-3, 3, 25)
_MOST_COMPONENTS = 12


@dataclass(frozen=True, eq=False)
class Fused:
    """Health at rising ages. The errors are standard deviations, and differ where one side is surer than the other."""

    age_s: Floats
    soh: Floats
    error_below: Floats
    error_above: Floats


def mixture_quantiles(chances: Floats, means: Floats, sds: Floats, shares: Floats) -> Floats:
    """The quantiles of a mixture of normal distributions, of which only the likeliest few count.

    >>> mixture_quantiles(np.array([0.9, 0.1]), np.array([1, 0.8]), np.full(2, 0.01), np.array([0.05, 0.5])).round(2)
    array([0.8, 1. ])
    """
    kept = np.argsort(-chances, kind="stable")[:_MOST_COMPONENTS]
    chances, means, sds = chances[kept], means[kept], sds[kept]
    probes = np.sort((means + _PROBED[:, None] * sds).ravel())
    return np.interp(shares, ndtr((probes[:, None] - means) / sds) @ chances / chances.sum(), probes)
