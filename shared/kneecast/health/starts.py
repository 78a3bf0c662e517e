"""What a pack may have been at age zero: new, off its rating, or already worn if it has no start date."""

import numpy as np

from kneecast.health.cohort import LearntHealth
from kneecast.health.filter import Start
from kneecast.health.inputs import Observations
from kneecast.health.sources import shape_shown
from kneecast.parameters import Normal
from kneecast.parameters import health as given

_FIRST_BLOCKS, _LAST_BLOCKS = slice(5), slice(-5, None)


def starts_of(seen: Observations, learnt: LearntHealth | None) -> list[Start]:
    if not seen.is_rated:
        return [Start(1, given.NEW)]
    new = Normal(learnt.new_soh, learnt.new_soh_error) if learnt else given.NEW
    if seen.history.cell.started_at_s is not None:
        return [Start(1 - given.OFF_RATING_CHANCE, new), Start(given.OFF_RATING_CHANCE, given.OFF_RATING)]
    used = given.USED_CHANCE_IF_RELEARNT if _had_relearnt(seen) else given.USED_CHANCE
    # Only the SOC tells how far below full the charges stop, and so what the depth of their foot is worth.
    if seen.blocks and seen.blocks["soc_top_weight"].any() and (first := _first_health(seen, _loss_by_shape(seen))):
        if_new, if_used = (1 - used) * _likelihood(first, new), used * _likelihood(first, given.USED)
        used = if_used / (if_new + if_used)
    return [Start(1 - used, new), Start(used, given.USED, given.USED_WEAR)]


def _had_relearnt(seen: Observations) -> bool:
    """Whether the BMS counted against another capacity than the nameplate from the first, as a new one does not."""
    if not ((blocks := seen.blocks) and (first_ah := blocks.counted_ah(_FIRST_BLOCKS))):
        return False
    return abs(first_ah.mean - blocks.reference_ah) - first_ah.sd > given.LIKE_THE_NAMEPLATE * blocks.reference_ah


def has_clearly_faded(seen: Observations) -> bool:
    """Whether the change in a sloping curve is surely fade: graphite's steps were seen to move, or it is very large."""
    loss = _loss_by_shape(seen)
    is_large = loss and loss.mean > given.CLEAR_IN_ERRORS * max(loss.sd, given.SHAPE_WARMTH_ERROR)
    return bool(is_large or _first_health(seen, loss))


def _loss_by_shape(seen: Observations) -> Normal | None:
    """The latest loss that the shape of the charges shows, less what the season may explain, and its error."""
    if not ((blocks := seen.blocks) and (shown := shape_shown(blocks))):
        return None
    age_s, kept, error = shown
    temperature_c = blocks.at(age_s, blocks.mean("temperature_sum", "temperature_s"))
    by_season = given.SHAPE_WARMTH_ERROR * abs(np.median(temperature_c[_LAST_BLOCKS]) - temperature_c[0]) / 10
    return Normal(float(1 - np.median(kept[_LAST_BLOCKS]) - by_season), float(np.median(error[_LAST_BLOCKS])))


def _first_health(seen: Observations, loss: Normal | None) -> Normal | None:
    """The health when the log began, roughly, by where graphite's steps then lay on a sloping curve.

    The cathode hides the steps until they move. Where they have not, the fit explains the season and the noise by steps
    that lie out of sight, and reports a loss that is not there. So this is None until they have moved further than the
    fit's own doubts explain, from a place that the cell's rating allows.
    """
    if not (seen.blocks and (foot := seen.blocks.capacity_kept.first_empty_depth) and loss):
        return None
    depth = foot.mean + seen.headroom
    if loss.mean <= max(foot.sd, loss.sd, given.LEAST_UNDATED_LOSS) or depth >= 1:
        return None
    return Normal(depth + given.BEYOND_THE_FOOT.mean, float(np.hypot(foot.sd, given.BEYOND_THE_FOOT.sd)))


def _likelihood(measured: Normal, expected: Normal) -> float:
    sd = np.hypot(measured.sd, expected.sd)
    return float(np.exp(-0.5 * ((measured.mean - expected.mean) / sd) ** 2) / sd)
