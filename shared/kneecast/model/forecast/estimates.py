"""Choosing the evidence for each cell, and running the predictors on whole batches."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.model.fade import FadeModel
from kneecast.model.forecast.cases import Case
from kneecast.model.life.intervals import FEWEST_CELLS
from kneecast.model.life.predictor import Predictor
from kneecast.model.life.state import RECENT_USE_FROM, Asked, Evidence, States
from kneecast.model.parts import Parts
from kneecast.paper.features import feature_values

_POINTS, _POINTS_PAST_END = 40, 10
"""A trajectory has this many points before the end of life, and this many from there to the end of its interval."""
_STALE = 0.05
"""Once this share of a cell's age has passed since its latest reading, telemetry alone may tell more."""
_UNFAMILIAR_ERROR_SCALE = 2.0
"""The intervals of a cell in unfamiliar use are at least this many times as wide as usual. It is a matter of
judgement."""
_FAR_LONGER = 1.5
"""A life over this many times the longest that was seen to its end gets the status `uncalibrated`."""
_LEAST_COHORT_SHARE, _MOST_COHORT_SHARE = 0.1, 0.8
"""The limits on the share of the error that a whole cohort has in common. Back-tests of replacement plans hold with the
first, plus one over the number of training lives."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """One cell's forecast in ages. `life_s` and `knee_s` hold the value and the two ends of its interval."""

    life_s: list[float]
    knee_s: list[float]
    has_knee: float
    knee_within_horizon: float
    trajectory: Floats
    """Rows of age, SoH, and the band's lower and upper edge."""
    similar_cells: list[str]
    drivers: list[str]
    strange: bool
    """Whether no training cell passed through a state like this one."""
    as_new: bool
    """Whether the cell is too young for a state of its own, so that only its first reading was used."""
    calibrated: bool
    unprecedented: bool
    """Whether its life is far longer than any that was seen to its end."""
    similar_lives_s: list[float]
    cohort_share: float
    """The share of the variance of its error that the whole cohort has in common."""


def estimate(parts: Parts, cases: Sequence[Case], level: float, without_fold: int | None) -> list[Estimate | None]:
    """Forecast each case's fall to `level`. Where two kinds of evidence apply, the narrower interval wins."""
    predictors = {one.evidence: one for one in parts.predictors if one.level == level}
    builder = replace(parts.state_builder, level=level)
    fade = parts.fade and (parts.fade if without_fold is None else parts.fade.without(without_fold))
    groups: dict[Evidence, dict[int, Asked]] = defaultdict(dict)
    for index, case in enumerate(cases):
        options, curve = _options(parts, predictors, case), case.track.curve
        if not options and "capacity" in predictors and len(curve) and curve.age_s[-1] <= builder.youngest_s:
            groups["capacity"][index] = builder.as_new(case.track)
        for evidence, age_s in options:
            groups[evidence][index] = Asked(case.track, np.array([age_s]), fade)
    best: list[Estimate | None] = [None] * len(cases)
    for evidence, group in sorted(groups.items()):
        states, own = builder.states(evidence, list(group.values())), [cases[index] for index in group]
        for index, new in zip(group, _run(parts, predictors[evidence], states, own, fade, without_fold), strict=True):
            old = best[index]
            if new.as_new and new.strange:
                continue
            if old is None or new.life_s[2] / new.life_s[1] < old.life_s[2] / old.life_s[1]:
                best[index] = new
    return best


def _options(parts: Parts, predictors: dict[Evidence, Predictor], case: Case) -> list[tuple[Evidence, float]]:
    """The kinds of evidence that a cell offers, each with the age at which its state is known."""
    curve, usage = case.track.curve, case.track.usage
    youngest_s = parts.state_builder.youngest_s
    read_s = float(curve.age_s[-1]) if len(curve) >= 2 else 0.0
    options: list[tuple[Evidence, float]] = []
    if read_s > youngest_s:
        complete = usage and (usage.ms[-1, -1] or not parts.state_builder.has_temperature)
        recent = usage and usage.ends_s[0] <= read_s < usage.age_s / RECENT_USE_FROM
        if "both" in predictors and complete and recent and not case.objection:
            options.append(("both", read_s))
        elif "capacity" in predictors:
            options.append(("capacity", read_s))
    if usage and "telemetry" in predictors and usage.age_s > youngest_s and len(usage) > 1:
        stale = read_s < (1 - _STALE) * usage.age_s and not case.objection
        options += [("telemetry", usage.age_s)] * (stale or not options)
    return options


def _run(
    parts: Parts,
    predictor: Predictor,
    states: States,
    cases: list[Case],
    fade: FadeModel | None,
    without_fold: int | None,
) -> list[Estimate]:
    """Run one predictor on the states of these cases, and add intervals, trajectories and explanations."""
    points, calibration = predictor.predict(states, fade, without_fold), predictor.calibration
    now_s = np.array([case.age_s for case in cases])
    speeds = np.array([case.clock.speed for case in cases])
    as_new = points.age_s <= parts.state_builder.youngest_s
    least_scale = np.maximum(as_new, [_UNFAMILIAR_ERROR_SCALE * bool(case.objection) for case in cases])
    error_scale = np.maximum(calibration.error_scale(points.distance), least_scale)
    life_width, knee_width = calibration.half_widths(points.life_s, points.stage, error_scale)
    sides = np.array([0, -1, 1])  # the value, the lower end and the upper end
    life_s = points.life_s[:, None] * np.exp(life_width[:, None] * sides)
    life_s = np.maximum(life_s, np.where(points.life_s > points.age_s, points.age_s, 0)[:, None])
    knee_s = np.minimum(points.knee_s[:, None] * np.exp(knee_width[:, None] * sides), life_s)
    to_horizon = np.log((now_s + (parts.card.alert_horizon_s or 0) * speeds) / points.knee_s) / knee_width
    within = points.has_knee * calibration.knee.probability_below(to_horizon)

    end_s = np.maximum(life_s[:, 0], 1.001 * now_s)
    to_end = np.linspace(now_s, end_s, _POINTS, endpoint=False, axis=1)
    age_s = np.hstack([to_end, np.linspace(end_s, np.maximum(life_s[:, 2], 1.001 * end_s), _POINTS_PAST_END, axis=1)])
    lead = (age_s - points.age_s[:, None]) / points.remaining_s[:, None]
    soh, below, above = points.band(lead, life_width, calibration)
    trajectories = np.maximum(np.stack([age_s, soh, soh - below, np.minimum(soh + above, (soh + above)[:, :1])], 1), 0)

    drivers: list[list[str]] = [[] for _ in cases]
    if fade and predictor.evidence != "capacity":
        drivers = _drivers(states, fade, calibration.replay_weight)
    training_ids, training_lives_s = predictor.similar_cells.cell_ids, predictor.similar_cells.lives_s
    return [
        Estimate(
            life_s=life_s[row].tolist(),
            knee_s=knee_s[row].tolist(),
            has_knee=float(points.has_knee[row]),
            knee_within_horizon=float(within[row]),
            trajectory=trajectories[row],
            similar_cells=[training_ids[cell] for cell in points.similar[row]],
            drivers=drivers[row],
            strange=bool(points.distance[row] > calibration.strange_distance),
            as_new=bool(as_new[row]),
            calibrated=calibration.cells >= FEWEST_CELLS,
            unprecedented=bool(points.life_s[row] > _FAR_LONGER * calibration.longest_life_s),
            similar_lives_s=[training_lives_s[cell] for cell in points.similar[row]] if training_lives_s else [],
            cohort_share=min(_LEAST_COHORT_SHARE + 1 / max(calibration.cells, 1), _MOST_COHORT_SHARE),
        )
        for row in range(len(cases))
    ]


def _drivers(states: States, fade: FadeModel, weight: float) -> list[list[str]]:
    """Sentences on what the telemetry did for each date. The fade model is named only if its replays had any weight.

    The feature that is named is the one that most changes the cell's present fade when it is set to its training mean.
    """
    compared = "the way its voltage, current and temperature have drifted counted too"
    ranges = [column for column, feature in enumerate(fade.features) if feature.kind == "share"]
    if not (weight and ranges):
        return [[compared] for _ in states.age_s]
    values = feature_values(fade.features, states.age_s, states.shares, np.zeros_like(states.shares))
    typical = fade.posterior.centre
    # The first row has the cell's own features, and each later row has one of them set to its typical value.
    change = fade.change_soh(np.where(np.eye(len(typical) + 1, len(typical), -1, bool), typical, values[:, None]))
    faster = (change[:, 1:] - change[:, :1]).round(7)

    def sentence(row: int) -> list[str]:
        column = ranges[int(np.argmax(np.abs(faster[row, ranges])))]
        if not faster[row, column]:
            return []
        return [
            f"{weight:.0%} of the date comes from the model of fade, which heeds most its {fade.descriptions[column]}: "
            f"{values[row, column]:.1%}, where {typical[column]:.1%} is typical"
        ]

    return [[compared, *sentence(row)] for row in range(len(values))]
