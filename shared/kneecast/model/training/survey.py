"""Reading the training cells: their curves of health, their folds, and the histogram that bounds come from."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kneecast.arrays import Bools, Floats, Ints, evenly_spaced
from kneecast.errors import NotEnoughData
from kneecast.health.assessment import assess
from kneecast.health.curve import Curve
from kneecast.health.inputs import Observations
from kneecast.history import CellHistory
from kneecast.model.fade import FOLDS
from kneecast.model.track import Track
from kneecast.model.training.health import HealthTraining, best_curve
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.paper.features import Meter
from kneecast.settings import CohortSettings
from kneecast.telemetry import WINDOW_S
from kneecast.telemetry.grid import BIN_COUNT, TEMPERATURE
from kneecast.units import YEAR_S

MOST_TRAINING_CELLS = 400
"""A larger cohort is sampled evenly, which bounds the time and the memory of a fit."""
STEPS_PER_LIFE = 60
"""The fade model's step is this fraction of the typical life, so that the fade in one step exceeds the noise."""
_WITH_TEMPERATURE = 0.8
"""Temperature is used only if at least this share of the cells with telemetry report it."""
_SELDOM_S = YEAR_S / 3
"""Readings that lie further apart than this show too little of a curve for the regressors."""
_ABSURDLY_LATE = 10
"""A cell first measured at so many times the others' usual last age has a wrong start, such as zero on a Unix clock."""

Progress = Callable[[str], None]


class Survey:
    """The first pass over the training cells. `tracks` and `observations` hold those that have a curve of health."""

    def __init__(self, histories: Sequence[CellHistory], settings: CohortSettings, progress: Progress) -> None:
        self._histories, self._progress = histories, progress
        self.seconds = np.zeros(BIN_COUNT)
        everyone, positions, histograms = self._read(settings)
        logged = [seen for seen in everyone if seen.indicators]
        partly_cycled = sum(seen.partly_cycled for seen in logged) > len(logged) / 2
        seldom_tested = sum(not (seen.shows_discharges or seen.is_read_often) for seen in logged) > len(logged) / 2
        self.health = HealthTraining.of(everyone) if partly_cycled or seldom_tested else None
        self.in_field = partly_cycled or self.health is not None or _is_seldom_read(everyone)
        """Whether the cohort is mostly partly cycled, or known from rare tests, with or without a charger's log."""

        curves = [best_curve(seen, self.health) if self.in_field else assess(seen).curve for seen in everyone]
        kept = _usable(curves, max(settings.eol_soh, settings.knee_soh or 0))
        worn = {cell for cell in kept if everyone[cell].began_worn(curves[cell])}
        self.ages_unknown = len(worn) > len(kept) / 2
        """Whether most cells were first seen worn, with no start date. If only some were, they are left out."""
        kept = [cell for cell in kept if self.ages_unknown or cell not in worn]
        if not kept:
            raise NotEnoughData(_what_is_missing(everyone, settings, self.in_field))
        self.left_out = len(everyone) - len(kept)
        self.observations = [everyone[cell] for cell in kept]
        self.tracks = [
            Track(seen.history.cell.cell_id, curves[cell], pack=seen.history.pack)
            for cell, seen in zip(kept, self.observations, strict=True)
        ]
        self._with_telemetry = {index: positions[cell] for index, cell in enumerate(kept) if cell in histograms}
        with_temperature = 0
        for bins, seconds in (histograms[cell] for cell in kept if cell in histograms):
            self.seconds[bins] += seconds
            with_temperature += bool(((bins >= TEMPERATURE.span.start) & (bins < TEMPERATURE.span.stop)).any())
        if with_temperature < _WITH_TEMPERATURE * len(self._with_telemetry):
            self.seconds[TEMPERATURE.span] = 0
        self.simulated = any(seen.history.cell.simulated for seen in self.observations)
        self.new_soh = float(np.median([track.curve.soh[0] for track in self.tracks]))
        self.lifetimes = Lifetimes.of([track.curve for track in self.tracks], settings.eol_soh)

    def _read(self, settings: CohortSettings) -> tuple[list[Observations], list[int], dict[int, tuple[Ints, Floats]]]:
        """Each sampled cell without its windows, its position among the histories, and its seconds in each bin."""
        positions = evenly_spaced(len(self._histories), MOST_TRAINING_CELLS).tolist()
        everyone, histograms = [], {}
        for done, position in enumerate(positions):
            if done % 25 == 0:
                self._progress(f"reading cell {done + 1} of {len(positions)}")
            history = self._histories[position]
            everyone.append(Observations(history.without_windows(), settings))
            if history.windows:
                seconds = history.log.seconds
                histograms[done] = np.flatnonzero(seconds), seconds[seconds != 0]
        return everyone, positions, histograms

    @property
    def windows_per_step(self) -> int:
        return max(round(self.lifetimes.typical_life_s / STEPS_PER_LIFE / WINDOW_S), 1)

    def metered(self, meter: Meter, seed: int) -> list[Track]:
        """The second pass: the tracks with their usage and folds."""
        packs = [track.pack for track in self.tracks]
        if self.health:
            folds = [self.health.folds[pack] for pack in packs]
        else:
            folds = _folds(packs, self.lifetimes.life_s, self.lifetimes.dead, seed).tolist()
        tracks = [replace(track, fold=fold) for track, fold in zip(self.tracks, folds, strict=True)]
        for done, (index, position) in enumerate(self._with_telemetry.items()):
            if done % 25 == 0:
                self._progress(f"counting time in range for cell {done + 1} of {len(self._with_telemetry)}")
            history = self._histories[position]
            tracks[index] = replace(tracks[index], usage=meter.count(history.windows, history.start_s))
        return tracks


def _is_seldom_read(everyone: Sequence[Observations]) -> bool:
    curves = [max(seen.measured, seen.pack_tests, seen.reported, key=len) for seen in everyone]
    apart_s = [np.median(np.diff(curve.age_s)) for curve in curves if len(curve) > 1]
    return bool(apart_s) and bool(np.median(apart_s) > _SELDOM_S)


def _usable(curves: Sequence[Curve], level: float) -> list[int]:
    """The positions of the curves that can teach anything."""
    kept = [cell for cell, curve in enumerate(curves) if len(curve) >= 2 and not curve.starts_below(level)]
    usual_s = np.median([curves[cell].age_s[-1] for cell in kept]) if kept else 0
    return [cell for cell in kept if curves[cell].age_s[0] <= _ABSURDLY_LATE * usual_s]


def _what_is_missing(everyone: Sequence[Observations], settings: CohortSettings, in_field: bool) -> str:
    missing = (
        f"none of the {len(everyone)} cells has two capacity readings and was ever above end of life "
        f"({settings.eol_soh:.0%} of {settings.reference} capacity)"
    )
    if objection := next(filter(None, (assess(seen).doubt for seen in everyone)), None):
        return f"{missing}; of one, {objection}"
    return missing + "; they are only partly cycled, and their SOC shows no capacity: test a few packs" * in_field


def _folds(packs: Sequence[str], life_s: Floats, dead: Bools, seed: int) -> Ints:
    """Deal whole packs out in order of life, so that every fold has dead cells, and long and short lives."""
    numbers: dict[str, int] = {}
    pack_of_cell = np.array([numbers.setdefault(pack, len(numbers)) for pack in packs])
    shortest_s, any_dead = np.full(len(numbers), np.inf), np.bincount(pack_of_cell, dead) > 0
    np.minimum.at(shortest_s, pack_of_cell, life_s)
    random, folds = np.random.default_rng(seed), np.empty(len(numbers), np.int64)
    hands = [random.permutation(FOLDS) for _ in range(len(numbers) // FOLDS + 1)]
    folds[np.lexsort((shortest_s, ~any_dead))] = np.concatenate(hands)[: len(numbers)]
    return np.asarray(folds[pack_of_cell])
