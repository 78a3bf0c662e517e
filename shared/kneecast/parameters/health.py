"""The tuned values of the filter of health. docs/method.md has the equations, and the main values in one table.

Health is a share of the reference capacity, so 0.01 is one point. A pair is a mean and a standard deviation. *Wear*,
τ there, is in years of ordinary service. A value that names no source was chosen on the fleets of docs/results.md.
"""

from typing import NamedTuple

from kneecast.parameters import Normal


class Pace(NamedTuple):
    chance: float
    speed: float
    spread: float
    """These multiply the means and the standard deviations of `SETTLING` and `RATE`."""
    wander: float
    """The random walk of the rate, for each root of wear."""


class Role(NamedTuple):
    """One thing that a figure from the BMS may be."""

    name: str
    chance: float
    follows: bool
    bias: Normal
    """Its bias if it follows the pack, and otherwise the level at which it stands."""


# How health moves.
CYCLES_PER_YEAR = 300
"""A year of wear is half a calendar year and half of so many full cycles, or any other mix of the two."""
CALENDAR_DOUBLING_SOC = 40.0
"""The calendar counts double for each so many points of SOC above a half, as it does for each 14 °C above 25."""
SETTLING = Normal(0.05, 0.03)
"""The loss for each root of wear, as the film on the anode grows."""
RATE = Normal(0.012, 0.012)
"""The loss for each year of wear, on top of that."""
HEALTH_WANDER = 0.005
PACES = (Pace(0.5, 1, 1, 0.01), Pace(0.375, 1, 1, 0.08), Pace(0.1, 3, 3, 0.4), Pace(0.025, 8, 10, 5))
"""A pack fades steadily, or meets a knee, or is worn out within months or weeks, as in a lab."""

TAUGHT_PACES = (Pace(0.3, 0, 1, 0.05), Pace(0.4, 0, 2, 0.2), Pace(0.25, 0, 2, 0.6), Pace(0.05, 0, 20, 2))
"""Where a cohort has taught the fade that goes with use, these are for what a pack does besides."""

# Where it starts.
NEW = Normal(1.0, 0.015)
OFF_RATING, OFF_RATING_CHANCE = Normal(0.93, 0.12), 0.06
"""A new pack may not hold what its nameplate says."""
USED, USED_CHANCE, USED_WEAR = Normal(0.83, 0.11), 0.3, 3.0
"""A pack with no start date may have been in service for years before its first datum."""
USED_CHANCE_IF_RELEARNT = 0.85
"""That chance if its BMS already counted against another capacity than the nameplate, as a new one does not."""
PROBABLY_NEW, FIRST_FADE = 0.65, 0.01
"""Sources that show only a change give it a health if it was new with that chance, and has faded by at least this."""
SURELY_WORN = 0.88
"""If such a pack is first seen below this health, no age is claimed for it."""

# The sources.
CELL_TEST_NOISE, PACK_TEST_NOISE = 0.004, 0.007
DISCHARGE_BIAS, DISCHARGE_NOISE = Normal(0.0, 0.012), 0.006
SOC_NOISE, ONE_CHARGE_NOISE = 0.01, 0.03
"""The least noise of charge over SOC in one step, and that of a single whole charge."""
BMS_NOISE, BMS_RENEWAL_S = 0.006, 90 * 86_400
SOC_ROLES = (
    # Published errors of charge over SOC on real vehicles are 2.4 to 3.2%.
    Role("follows", 0.45, True, Normal(0.0, 0.025)),
    Role("window", 0.02, True, Normal(-0.35, 0.085)),
    Role("nameplate", 0.51, False, Normal(0.99, 0.035)),
    Role("constant", 0.02, False, Normal(1.08, 0.12)),
)
BMS_ROLES = (
    Role("follows", 0.6, True, Normal(0.0, 0.03)),
    Role("nameplate", 0.38, False, Normal(1.0, 0.02)),
    Role("constant", 0.02, False, Normal(0.9, 0.1)),
)
LIKE_THE_NAMEPLATE = 0.03
ODDS_AT_NAMEPLATE, ODDS_OFF_NAMEPLATE = {"window": 0.05, "nameplate": 3.0, "constant": 0.2}, {"nameplate": 0.01}
"""What the chances of the SOC's roles are multiplied by if, between its corrections, the BMS counts against a capacity
so near to the nominal, and if it does not."""
STILL_YOUNG, UNDERRATED, LEAST_RELEARNT = 0.5, 1.08, 0.008
"""Charge over SOC that is still at the nameplate may follow only a dated pack up to this wear, or one whose BMS counts
against this multiple of its rating, or against a capacity that has fallen by this share."""
CLEARLY_CORRECTED = 0.06
"""Where the BMS counts against the nameplate or more, its corrections must take this much off before the figure may
follow. A few points come off at any health, from the sensor's gain and from the rounding of the SOC at full."""
LAG, LEAST_JUMP = Normal(0.45, 0.25), 0.012
"""A BMS whose capacity falls in jumps of more than the second shows the pack as it was this much wear ago."""
LAG_SPAN, USUAL_FALL = 0.4, 0.06
"""How fast its figure falls is judged over about this wear, and is expected to be of this size for each unit of it."""
BIAS_WANDER, CONSTANT_WANDER = 0.012, 0.005
"""The random walk, for each root of wear, of a source's bias, and of a figure that does not follow the pack."""
LIKELY, POSSIBLE = 0.5, 0.2
"""The chance that a figure follows the pack, at which it is believed beside other sources, and where it is alone."""
STEP_CHANCE, STEP_SIZE = 0.01, 0.15
"""At each measurement a source's bias may step. At a test it is health itself that may."""
WARM_C, COLD_LOSS = 20.0, Normal(0.04, 0.03)
"""What a pack delivers falls by this for each 10 °C below that temperature, and comes back."""
LOAD_LOSS = Normal(0.03, 0.03)
"""The same for each C of discharge beyond the pack's first rate."""
COLD_TEST_NOISE = 0.015
"""A test may have been made in the warm or corrected, so the cold only adds this to its noise for each 10 °C."""
CLEAR_RECOVERY, NOISE_PER_RECOVERY = 0.04, 3.0
"""Capacity does not come back. A discharge that later ones exceed by the first, beyond its noise, was cut short by
something else, such as a cell out of balance. Its noise gains the second times that excess."""
UNCOUNTED_FROM, UNCOUNTED_SHARE = 0.08, Normal(0.85, 0.25)
"""Where so much more charge goes in than comes out, this share of the excess is taken to have left uncounted."""
LEAST_HEADROOM, HEADROOM_SHARE = 0.04, Normal(0.9, 0.6)
"""Where charges stop so far below a full SOC, the deepest discharges fall short by this share of the difference."""
SHORT_AT_EMPTY = Normal(-0.02, 0.03)
"""What a BMS's count from full to empty falls short by. It reads high, since it shows a little SOC at its cut-off."""
SHORT_ON_A_SLOPE = Normal(-0.05, 0.045)
"""Where the voltage slopes, the BMS has corrected a part of its count at rests on the way down."""
SHORT_IF_NEVER_FULL = Normal(0.06, 0.14)
"""On a flat curve only a full charge corrects the count, which otherwise drifts. A drop then shows a drift upwards."""

# The shape of charges.
SHAPE_NOISE, SHAPE_WANDER = 0.015, 0.006
SHAPE_MISS, ORDINARY_RATE = 0.12, 0.025
"""Past a knee a cell may fade in ways that the shape does not show. So its bias also walks by the first for each
root of the health that the rate has taken beyond the second."""
VAGUEST_SHAPE = 0.065
"""A shape whose fit has a larger error says more of its prior than of the pack."""
SHAPE_GAIN = Normal(1.0, 0.1)
"""The fade that the shape of a sloping curve shows, over the true fade."""
PLATEAU_GAIN, LEAST_PLATEAU_GAIN = Normal(0.7, 0.25), 0.4
"""The same for a flat curve, as four real LFP cells showed it. A cohort's tests correct it, and below the least the
plateau is not read."""
LEAST_PLATEAU_LOSS = 0.05
"""Lost graphite lengthens a flat curve's plateau as lost lithium shortens it, so one that stands still shows nothing.
It is read only once it has shown this loss."""
BOTH_STEPS_GAIN, BOTH_STEPS_NOISE = Normal(1.3, 0.4), 0.015
"""The gain where a flat curve shows both of graphite's steps, and the noise that placing them adds. The lower step
also blurs as cells drift apart, which moves its edge further than fade alone does."""
LEAST_UNDATED_LOSS = 0.03
"""With no start date, graphite's steps count only from this loss, or an old pack would get a figure near 100%."""
CLEAR_IN_ERRORS = 3.0
"""A loss of so many times its error is fade even where those steps are not seen."""
BEYOND_THE_FOOT = Normal(0.07, 0.06)
"""A pack's health at its first datum, less the depth at which the fit of its first curve finds it empty. It has faded a
little by then, and how much graphite a cell was built with is not known."""
SHAPE_WARMTH_ERROR = 0.02
"""What 10 °C may do to the shape's figure."""

# What a cohort's tests teach.
CALENDAR_LAWS = (
    *((warmth, fullness, 0.5) for warmth, fullness in ((0, 0), (1, 0), (1, 1), (1, 3), (2, 1), (2, 3))),
    *((warmth, fullness, 0.25) for warmth, fullness in ((1, 1), (2, 3))),
)
"""The laws that a cohort's calendar ageing is mixed from: how many times as strongly as usual each goes with warmth and
with SOC, and its power of time."""
BEND = 2.5
"""The power of cycles, and of wear, that stands for a cohort's usual knee."""
LEAST_SLOPE_CHARGE = 0.1
"""The slope of the voltage counts where the charges amount to one of this share of the capacity. A parked pack's
trickle, or its sensor's offset, has no slope to speak of."""
TAUGHT_NOISE, LOSS_PER_WEAR = 0.004, 0.01
"""The least noise of the regression, and the loss by which its error grows even where it sees none."""
UNSEEN_WHEN_USED = 2.5
"""It assumes a pack's age, so it errs this much more where the age is not known."""
JUMPING_WANDER = 0.012
"""Beside a cohort's regression, charge over SOC from a BMS that relearns in jumps also walks by this."""

# The cells of a pack.
HIDDEN_WHEN_NEW, FIRST_BALANCING_S = Normal(0.005, 0.008), 30 * 86_400
"""A pack is delivered out of balance, and its first test comes before its voltages have shown by how much."""
OFFSET_GAIN = Normal(1.0, 0.35)
"""A cell's true offset in capacity from the median cell, over the one that its voltage shows."""
UNSEEN_AGEING, OFFSET_STEADYING_S = 0.8, 45 * 86_400
"""New cells differ in size, which their voltages show in full. They age apart by losing lithium, of which partial
cycles show about half. So this share of an offset's fall from its best is added to it. That best is a mean over about
the second."""
FLAT_OFFSET_WEIGHTS = (0.65, 0.5)
"""The weights of the offset and of its fall on a flat curve, where imbalance passes for a part of both."""
OFFSET_MEMORY = 2.0
"""The wear over which the error of an offset is renewed."""
OFFSET_ERROR_SHARE = 0.55
"""The share of an offset's stated error that its gain does not already allow for."""
WEAKEST_SHARE_OF_SPREAD = 0.6
"""Where only the lowest and the highest cell are known, the median lies this far from the one to the other."""

# Readings.
VAGUEST, VAGUEST_UNSEEN = 0.3, 0.15
"""A health whose interval is wider than the first is not given, nor the second if nothing follows its fade."""
FACTORY_TEST_S = 180 * 86_400
"""A test up to this long before a cell entered service counts as one at age zero."""
PLAIN_COLD = 0.2
"""Full discharges are compared as they are if their cold differs by no more than this many tens of degrees."""
LEAST_STANDING_STEP = 0.04
"""Steps of one source that add up to less than this have cancelled out."""
