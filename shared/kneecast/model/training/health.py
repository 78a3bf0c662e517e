"""Learning a field cohort's health from its check-ups, and measuring the errors on packs that were held out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import stdtrit

from kneecast.arrays import Floats
from kneecast.health.assessment import SummedFade, assess
from kneecast.health.curve import Curve
from kneecast.health.estimate import readings_within
from kneecast.health.from_cohort import FEWEST_CHECKUPS, FEWEST_PACKS, CohortRegression, Lesson, input_table
from kneecast.health.inputs import Observations
from kneecast.health.learnt import LearntHealth, error_shape, first_log_resistance
from kneecast.model.fade import FOLDS
from kneecast.model.life.intervals import FEWEST_CELLS, INTERVAL_LEVEL
from kneecast.units import Z_90

_SAYS = np.linspace(0, 0.8, 9)
"""The weights that are tried for the model of fade. It does not see the cell itself, so it never gets all."""
_LATE_STARTS = (0.15, 0.35, 0.55)
"""The shares of each log that are cut off, to learn how to follow a cell that is first logged late in life."""
_LEAST_ERROR = 0.015
"""The least factor of `error_shape`, however well the check-ups fit."""
_LEAST_NEW_SOH_ERROR = 0.012
"""The least spread of health among new cells, however alike the tested ones were."""


@dataclass(frozen=True, eq=False)
class _Tested:
    """A training cell with two or more check-ups: its ages then, and its lesson."""

    seen: Observations
    age_s: Floats
    lesson: Lesson


@dataclass(frozen=True, eq=False)
class HealthTraining:
    learnt: LearntHealth
    folds: dict[str, int]
    """Each pack's fold. All of training uses these, so that no pack is ever seen by a fit that is tested on it."""
    tested: list[_Tested]

    @classmethod
    def of(cls, everyone: Sequence[Observations]) -> "HealthTraining | None":
        """None if the cohort has too few check-ups beside its telemetry to learn from."""
        folds = _deal_packs(everyone)
        if not (training := cls._of_logs(everyone, folds)):
            return None
        cut = [one.seen.logged_from(share) for one in training.tested for share in _LATE_STARTS]
        late = cls._of_logs(cut, folds, training.learnt.regression.record_s)
        return replace(training, learnt=replace(training.learnt, for_late_logs=late.learnt if late else None))

    @classmethod
    def _of_logs(
        cls, everyone: Sequence[Observations], folds: dict[str, int], given_record_s: float | None = None
    ) -> "HealthTraining | None":
        logged = [
            (seen, seen.indicators, seen.reference_ah)
            for seen in everyone
            if seen.indicators and seen.reference_ah and seen.knows_ampere_hours and not assess(seen).doubt
            if seen.indicators.log_resistance.known and len(seen.measured)
        ]
        lengths_s = [np.ptp(indicators.age_s) for seen, indicators, _ in logged if len(seen.measured) >= 2]
        record_s = given_record_s or (float(np.median(lengths_s)) if lengths_s else 0.0)
        if not lengths_s or record_s <= 0:
            return None
        tested = []
        for seen, indicators, reference_ah in logged:
            table, fold = input_table(indicators, reference_ah, record_s), folds[seen.history.pack]
            if len((lesson := Lesson.of(table, indicators.age_s, seen.measured, fold)).change_soh):
                age_s = readings_within(seen.measured, indicators.age_s).age_s[: len(lesson.change_soh) + 1]
                tested.append(_Tested(seen, age_s, lesson))
        lessons = [one.lesson for one in tested]
        packs = {one.seen.history.pack for one in tested}
        if len(packs) < FEWEST_PACKS or sum(len(lesson.change_soh) for lesson in lessons) < FEWEST_CHECKUPS:
            return None

        began_s = [one.seen.history.first_logged_s - one.seen.history.start_s for one in tested]
        first_ages_s = np.quantile(began_s, [0.1, 0.9]).tolist()
        new = [one for one in logged if one[0].measured.age_s[0] < 0.05 * record_s]
        new_soh = np.array([seen.measured.soh[0] for seen, _, _ in new] or [1.0])
        learnt = LearntHealth(
            CohortRegression.fit(lessons, record_s, FOLDS),
            float(np.median(new_soh)),
            max(float(new_soh.std()), _LEAST_NEW_SOH_ERROR),
            max((first_log_resistance(one, capacity_ah, record_s) for _, one, capacity_ah in new), default=-np.inf),
            first_ages_s=(first_ages_s[0], first_ages_s[1]),
        )
        return cls(learnt, folds, tested).calibrated({})

    def calibrated(self, summed_fades: Mapping[str, SummedFade]) -> "HealthTraining":
        """Set the fade model's say and the errors from held-out packs. `summed_fades` must not have seen its cell."""
        regression, true, by_regression, by_fade = self.learnt.regression, [], [], []
        for one in self.tested:
            change = np.append(0, one.lesson.inputs @ regression.held_out_weights[one.lesson.fold])
            summed = summed_fades.get(one.seen.history.cell.cell_id)
            true.append(np.append(0, one.lesson.change_soh))
            by_regression.append(change)
            by_fade.append(summed(one.age_s) - summed(one.age_s[:1]) if summed else change)
        missed, apart = np.concatenate(true) - np.concatenate(by_regression), np.concatenate(by_fade)
        apart = apart - np.concatenate(by_regression)
        say = float(_SAYS[np.argmin(((missed - _SAYS[:, None] * apart) ** 2).sum(axis=1).round(12))])

        estimated = [change + say * (summed - change) for change, summed in zip(by_regression, by_fade, strict=True)]
        from_new = [(truth[1:], estimate[1:]) for truth, estimate in zip(true, estimated, strict=True)]
        from_last = [(np.diff(truth), np.diff(estimate)) for truth, estimate in zip(true, estimated, strict=True)]
        packs = len({one.seen.history.pack for one in self.tested})
        learnt = replace(
            self.learnt,
            fade_model_say=round(say, 2),
            error_from_new=_error_factor(from_new, packs),
            error_from_checkup=_error_factor(from_last, packs),
            median_error=float(np.median(np.abs(np.concatenate([truth - guess for truth, guess in from_new])))),
        )
        return replace(self, learnt=learnt)

    def held_out(self, seen: Observations) -> LearntHealth:
        return self.learnt.without(self.folds[seen.history.pack])


def _error_factor(changes: Sequence[tuple[Floats, Floats]], packs: int) -> float:
    """The factor of `error_shape` whose 90% intervals would have held these true changes, beside their estimates."""
    true, estimated = (np.concatenate(column) for column in zip(*changes, strict=True))
    scores = np.abs(true - estimated) / error_shape(estimated)
    # The errors come from few packs, whose cells err together. So Student's t allows for how little they show, with a
    # pack counting for two cells.
    for_few_packs = float(stdtrit(2 * packs, (1 + INTERVAL_LEVEL) / 2)) / Z_90
    factor = float(np.quantile(scores, INTERVAL_LEVEL)) / Z_90 * for_few_packs
    return max(factor, _LEAST_ERROR) * float(np.sqrt(max(FEWEST_CELLS / packs, 1)))


def _deal_packs(everyone: Sequence[Observations]) -> dict[str, int]:
    """Deal the packs out in order of their lowest measured health, so that every fold has some that have faded."""
    lowest: dict[str, tuple[bool, float]] = {}
    for seen in everyone:
        own = len(seen.measured) < 2, float(seen.measured.smooth.min(initial=np.inf))
        lowest[seen.history.pack] = min(own, lowest.get(seen.history.pack, own))
    return {pack: place % FOLDS for place, pack in enumerate(sorted(lowest, key=lambda pack: (lowest[pack], pack)))}


def best_curve(seen: Observations, training: HealthTraining | None) -> Curve:
    """A field cell's whole curve of health, as well as it can be known afterwards. Its life is read from this."""
    health = assess(seen, training.held_out(seen) if training else None)
    if not health.fused:
        return health.curve
    return replace(health.curve, soh=isotonic_regression(health.curve.soh, increasing=False).x)


def live_curve(seen: Observations, training: HealthTraining | None, summed_fade: SummedFade | None) -> Curve | None:
    """The curve that a forecast would have had if the cell had been tested only when new. None if it had none.

    Lives are learnt from these, since the best curve is smoother than a live one, and knows of later check-ups.
    """
    if seen.is_read_often:
        return None
    health = assess(seen.with_first_reading_only(), training.held_out(seen) if training else None, summed_fade)
    return health.curve if health.fused else None
