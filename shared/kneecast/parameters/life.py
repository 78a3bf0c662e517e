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
SHALLOWEST = 0.1
"""A narrower window of SOC counts as this."""
RARE = 0.01
"""A range that has less than this share of a period's time does not set the ends of its window of SOC."""
PARKED = 0.25
"""A period with less than this share of the usual throughput is one in which the pack was parked."""
IDLE_RATE, BUSIEST = 0.01, 0.9
"""A pack is idle below this C-rate, and can work for this share of the time."""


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
    "heat": Stress(True, Normal(0.45, 0.4), Normal(0.0, 0.4)),  # for each 10 °C above USUAL_C
    "cold": Stress(True, Normal(0.3, 0.4), Normal(0.5, 0.4)),  # for each 10 °C below WARM_ENOUGH_C
    "cycled_full": Stress(True, Normal(0.5, 1.0), Normal(0.1, 0.7)),
    "depth": Stress(True, Normal(1.0, 1.0), Normal(0.1, 0.5)),  # for its logarithm
    "emptied": Stress(True, Normal(0.2, 0.6), Normal(0.2, 0.6)),  # from NEARLY_EMPTY to empty
    "filled": Stress(True, Normal(0.2, 0.5), Normal(0.0, 0.4)),  # from as nearly full to full
    "hot_filled": Stress(True, Normal(0.0, 0.2), Normal(0.0, 0.2), 0.03),  # heat times filled
    "hot_emptied": Stress(True, Normal(0.0, 0.2), Normal(0.0, 0.2), 0.03),
    "charge_rate": Stress(True, Normal(0.2, 0.3), Normal(0.8, 0.4)),  # for its logarithm
    "cold_charge_rate": Stress(True, Normal(0.2, 0.3), Normal(0.3, 0.3)),
    "discharge_rate": Stress(True, Normal(0.1, 0.3), Normal(0.1, 0.3)),
    "unknown_temperature": Stress(True, Normal(0.0, 1.0), Normal(0.0, 1.0)),  # in a log that lacks it
}
EFFECT_TAILS = 3
"""The degrees of freedom of Student's t, which the sampler gives each effect in place of a normal prior."""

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
UNSEEN_KNEE_CHANCE, UNSEEN_KNEE, UNSEEN_KNEE_YEARS = 0.9, Normal(-1.1, 1.0), 1.5
"""While no life has ended, a knee may lie just beyond the wear that the cohort has seen, whatever is usual. This is the
chance of that, which falls with the square of the lives that have ended; and the logarithm of how far beyond, over
that wear plus so many years."""
MORE_WORN = 0.75
"""The wear that the cohort has seen is this quantile of its packs'."""
SOUND_YEARS = 0.75
"""Any kind of pack that is sold is taken to have shown no knee for so many years of wear, however new the cohort is."""
SLOW_FADE_YEARS, SLOW_FADE_POWER = 3.0, 4
"""That chance is halved where gradual fade takes LOSS in so many years of wear, and its odds go with this power of
them. Faster fade needs no knee."""
CELL_SDS = Normal(0.13, 0.06), Normal(0.13, 0.06)
"""How the cells of one pack differ in the logarithms of the times of gradual fade and of the knee."""
WEAKNESSES, WEAK_PACKS = np.array([0.2, 0.35]), (3, 9)
"""A pack with a weak cell has its knee sooner by one of these, in the logarithm. The prior counts as so many packs with
one, and so many without."""
MIDDLE_SPREAD = 0.7
"""How the middle cells of packs differ, beside how their first cells do."""
LAG_SD = 0.8
"""How far a cell's lag behind the first may be from the usual one, in the spread between cells."""
LAG_FALL_OFF = 3.5
"""The chance of a lag, and of a lead given the lag, falls with this power of 1 + its score squared over TAILS."""
SHARED_IN_PACK = 0.95
"""The share of the error that cells have in common with their pack-mates, where each is known only by its own tests."""
LEAST_COHORT_SHARE, MOST_COHORT_SHARE = 0.1, 0.8
"""The share that all of a cohort's packs have in common is the first plus 1 / (1 + lives), up to the second."""
OFFSET_NOISE = 0.02
"""How far a cell's lead over the weakest drifts for other reasons than a later knee."""

NEW_SOH_SD, SEEN_NEW_SD = 0.045, 0.01
"""The spread of health when new: where it has to be assumed, and where a pack's own record shows it."""
STILL_NEW = 0.1
"""A record shows a pack's health when new if it begins within this share of its age."""
EARLIER_YEARS = Normal(np.log(3.0), 0.6)
"""The logarithm of the service before its record, of a pack that was first seen worn and has no start date."""
TEST_NOISE = Normal(np.log(0.01), 0.7)
"""The logarithm of the scatter of a cohort's readings about its curves."""
WANDER = 0.018
"""Health strays from any curve by this much for each root of the health that it has lost."""
LEAST_LOSS = 0.004
"""It wanders at least as if it had lost this much over its record."""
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
USE_ERROR, USE_PACKS = 0.2, 8
"""The spread of the logarithm of coming throughput until packs show it, and for how many packs that belief counts."""
USE_CHANGE_SDS = 0.08, 0.3
"""How far a cohort's throughput may drift from what is expected, and how far packs may be pulled to the typical."""
LEAST_BUSY = 0.15
"""In measuring those, no pack counts as less busy than this share of the typical."""
UNLOGGED_USE_ERROR = 0.15
"""The same for all the wear of a pack that has no telemetry, whose curve has taken in its past changes of use."""
SEASON_ERROR_C = 5.0
"""How far the temperature of a short log may be from that of its whole year."""
EXTRA_ERRORS = 0.0, 0.1, 0.2, 0.3, 0.5
"""One of these is added to the error of the logarithm of remaining life, as held-out lives decide."""
UNCHECKED_ERROR = 0.45
"""What is added at the least, over one more than the lives that have ended."""

FEWEST_FOR_PROCESS, PROCESS_WEIGHT = 8, Normal(0.5, 0.3)
"""The paper's process is tried on what the curve misses once so many packs have logs. This is its weight's prior."""
PROCESS_NOISE, PROCESS_PULL = 0.3, 0.3
"""The least share of those misses' variance that is noise, and the pull of the prior on its length scales."""
LEAST_LEFT = 0.05
"""No forecast counts as leaving less than this share of the life, so that one false end does not outweigh the rest."""

FEWEST_LIVES = 5
"""So many packs must have reached end of life for a date to have the status `ok`."""
LEAST_HELD = 2 / 3
"""Its model's intervals must also have held this share of the lives that it held out."""
NO_DATE = 30
"""No date is given if its interval would end at over this many times the age at which it starts."""
FAR_LONGER = 1.5
"""A life of over this many times the longest record has the status `uncalibrated`."""
