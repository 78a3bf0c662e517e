"""Every value that the model of life starts from. docs/method.md gives each one's source."""

from typing import NamedTuple

import numpy as np

from kneecast.parameters import Normal

# Ordinary service, in which a pack gains a year of wear each year.
USUAL_C, WARM_ENOUGH_C, USUAL_SOC, USUAL_DEPTH, USUAL_RATE, USUAL_CYCLES_PER_YEAR = 25.0, 20.0, 0.5, 0.7, 0.5, 300.0
NEARLY_EMPTY = 0.15
FASTEST_RATE = 3.0
"""A higher C-rate counts as this, since the published laws were not measured beyond it."""
GENTLE_RATE = 0.1
"""Wear goes with a power of the charge rate plus this, so that ever slower charging gains ever less."""


class Stress(NamedTuple):
    """How far the logarithm of a rate of wear moves for each unit of one stress, for gradual fade and for the knee."""

    of_cycling: bool
    gradual: Normal
    knee: Normal
    power_sd: float = 0.08
    """How far it may move the logarithm of the power of gradual fade, either way."""


STRESSES = {
    "cycling": Stress(True, Normal(0.0, 1.5), Normal(4.0, 1.5), 0.001),  # the log odds of its share in usual service
    "warmth": Stress(False, Normal(0.65, 0.3), Normal(0.65, 0.3)),  # for each 10 °C
    "fullness": Stress(False, Normal(1.0, 0.8), Normal(1.0, 0.8)),  # from empty to full
    "heat": Stress(True, Normal(0.45, 0.4), Normal(0.0, 0.3)),  # for each 10 °C above USUAL_C
    "cold": Stress(True, Normal(0.3, 0.4), Normal(0.5, 0.4)),  # for each 10 °C below WARM_ENOUGH_C
    "cycled_full": Stress(True, Normal(0.5, 1.0), Normal(0.3, 0.7)),
    "depth": Stress(True, Normal(1.0, 1.0), Normal(0.3, 0.6)),  # for its logarithm
    "emptied": Stress(True, Normal(0.2, 0.6), Normal(0.2, 0.6)),  # from NEARLY_EMPTY to empty
    "filled": Stress(True, Normal(0.2, 0.5), Normal(0.2, 0.5)),  # from as nearly full to full
    "charge_rate": Stress(True, Normal(0.2, 0.3), Normal(0.8, 0.4)),  # for its logarithm
    "cold_charge_rate": Stress(True, Normal(0.2, 0.3), Normal(0.3, 0.3)),
    "discharge_rate": Stress(True, Normal(0.1, 0.3), Normal(0.1, 0.3)),
    "unknown_temperature": Stress(True, Normal(0.0, 1.0), Normal(0.0, 1.0)),  # in a log that lacks it
}

LOSS = 0.1
"""The curve's two times are those in which each of its parts takes this much health."""
# A shape holds the logarithms of: the power of gradual fade; the years of wear by which the knee has taken LOSS; the
# time that it needs for that, over the time before its onset; its power; and the years for gradual fade to take LOSS.
POWER, KNEE_SCALE, FALL, KNEE_POWER, SCALE = range(5)
COHORT_MEAN = np.log([0.65, 11.0, 0.5, 1.3, 3.5])
COHORT_SD = np.array([0.4, 0.9, 0.6, 0.3, 0.9])
TIME_SCALE_SD = 0.6
"""Both times may also be longer or shorter together."""
PACK_SD, PACK_CORRELATION, PRIOR_PACKS = np.array([0.1, 0.13, 0.2, 0.12, 0.18]), 0.3, 8
"""How the packs of a cohort differ, how their two times go together, and for how many packs those beliefs count."""
BORROWED_SD, BORROWED_TIME_SCALE_SD = np.array([0.1, 0.2, 0.2, 0.1, 0.2]), 2.5
"""These take the place of COHORT_SD and TIME_SCALE_SD around an imported model, whose clock says nothing."""
LAB_LIFE_YEARS = 6.0
"""The median life of an imported lab model's cells is stretched to this before their curves are fitted."""
UNSEEN_KNEE_CHANCE, UNSEEN_KNEE, UNSEEN_KNEE_YEARS = 0.9, Normal(-1.1, 1.2), 1.5
"""While no life has ended, a knee may lie just beyond the wear that the cohort has seen, whatever is usual. This is the
chance of that, which falls with the square of the lives that have ended; and the logarithm of how far beyond, over
that wear plus so many years."""
SLOW_FADE_YEARS = 3.0
"""That chance is halved where gradual fade takes LOSS in so many years of wear. Faster fade needs no knee."""
CELL_SD = 0.13
"""How the logarithms of the lives of one pack's cells differ."""
SHARED_IN_PACK = 0.95
"""The share of the error that cells have in common with their pack-mates, where each is known only by its own tests."""
OFFSET_NOISE = 0.02
"""How far a cell's lead over the weakest drifts for other reasons than a later knee."""

NEW_SOH_SD, SEEN_NEW_SD = 0.045, 0.01
"""The spread of health when new: where it has to be assumed, and where a pack's own record shows it."""
EARLIER_YEARS = Normal(np.log(3.0), 0.6)
"""The logarithm of the service before its record, of a pack that was first seen worn and has no start date."""
TEST_NOISE = Normal(np.log(0.01), 0.7)
"""The logarithm of the scatter of a cohort's readings about its curves."""
WANDER = 0.018
"""Health strays from any curve by this much for each root of the health that it has lost."""
LASTING_ERROR, ERROR_MEMORY = 0.8, 0.5
"""The share of the filter's error that lasts, and the share of the record over which it does."""
FILTER_LAG, UNTESTED_ERROR = 0.25, 0.008
"""The share of a knee's loss that the filter misses once its error is twice the second of these."""
TAILS = 10
"""The degrees of freedom of Student's t, for a pack's departure from its cohort and its record's from its curve."""
TEST_TAILS = 2
"""The same for a coming test, which may be made in another season or at another rate."""

YEAR_WEIGHT, QUARTER_WEIGHT, LIFE_WEIGHT = 0.65, 0.2, 0.15
"""Coming use is mostly that of the last year, which holds every season. The last quarter shows a change sooner."""
USE_ERROR, LEAST_BUSY = 0.2, 0.3
"""The spread of the logarithm of coming throughput, until packs show it. In measuring that, no pack counts as less busy
than the second share of the cohort's."""
UNLOGGED_USE_ERROR = 0.15
"""The same for all the wear of a pack that has no telemetry, whose curve has taken in its past changes of use."""
SEASON_ERROR_C = 5.0
"""How far the temperature of a short log may be from that of its whole year."""
EXTRA_ERRORS, LEAST_HELD = (0.0, 0.1, 0.2, 0.3, 0.5), 0.85
"""The least of these is added to the logarithm of remaining life with which so many held-out lives are held."""
UNCHECKED_ERROR = 0.45
"""What is added at the least, over one more than the lives that have ended."""

FEWEST_FOR_PROCESS, PROCESS_WEIGHT = 8, Normal(0.5, 0.3)
"""The paper's process is tried on what the curve misses once so many packs have logs. This is its weight's prior."""
PROCESS_NOISE, PROCESS_PULL = 0.3, 0.3
"""The least share of those misses' variance that is noise, and the pull of the prior on its length scales."""
