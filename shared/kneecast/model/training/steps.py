"""Training: bounds, selection, the fade model, pace and calibration, all from the training cells alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from kneecast.arrays import Bools, Floats, Ints, evenly_spaced
from kneecast.errors import NotEnoughData
from kneecast.features import Meter, paper_ranges
from kneecast.features.ranges import fine_ranges
from kneecast.health.curve import Curve
from kneecast.history import CellHistory
from kneecast.model.card import ModelCard
from kneecast.model.fade import FEWEST_ROWS, FOLDS, FadeModel, FadeTable
from kneecast.model.forecast.peers import KnownUse, Peers
from kneecast.model.life.intervals import FEWEST_CELLS
from kneecast.model.life.predictor import Predictor
from kneecast.model.life.state import StateBuilder
from kneecast.model.model import Model
from kneecast.model.parts import Parts
from kneecast.model.track import Track
from kneecast.model.training.fitting import EARLIEST_STAGE, fit_predictors
from kneecast.model.training.lifetimes import Lifetimes
from kneecast.settings import CohortSettings
from kneecast.windows import WINDOW_S
from kneecast.windows.grid import BIN_COUNT, TEMPERATURE
from kneecast.windows.window import histogram

MOST_TRAINING_CELLS = 400
STEPS_PER_LIFE = 60
HORIZON_OF_LIFE = 0.15
_MOSTLY = 0.8

Progress = Callable[[str], None]


class Survey:
    """The first pass over the training cells: their curves, and the histogram that bounds come from."""

    def __init__(self, histories: Sequence[CellHistory], settings: CohortSettings, say: Progress) -> None:
        self._histories, self._say = histories, say
        self._with_telemetry: dict[int, int] = {}
        self.tracks: list[Track] = []
        self.seconds = np.zeros(BIN_COUNT)
        self.simulated, self.left_out, with_temperature = False, 0, 0
        positions = evenly_spaced(len(histories), MOST_TRAINING_CELLS)
        for done, position in enumerate(positions.tolist()):
            if done % 50 == 0:
                say(f"reading cell {done + 1} of {len(positions)}")
            history = histories[position]
            curve = Curve.of(history, settings)
            if len(curve) < 2 or curve.starts_below(max(settings.eol_soh, settings.knee_soh or 0)):
                self.left_out += 1
                continue
            if history.windows:
                self._with_telemetry[len(self.tracks)] = position
                self.seconds += (own := histogram(history.windows))
                with_temperature += bool(own[TEMPERATURE.span].any())
            self.tracks.append(Track(history.cell.cell_id, curve))
            self.simulated |= history.cell.simulated
        if not self.tracks:
            raise NotEnoughData(
                f"none of the {len(histories)} cells has two capacity readings and was ever above end of life "
                f"({settings.eol_soh:.0%} of {settings.reference} capacity)"
            )
        if with_temperature < _MOSTLY * len(self._with_telemetry):
            self.seconds[TEMPERATURE.span] = 0
        self.new_soh = float(np.median([track.curve.soh[0] for track in self.tracks]))
        self.lifetimes = Lifetimes.of([track.curve for track in self.tracks], settings.eol_soh)

    @property
    def windows_per_step(self) -> int:
        return max(round(self.lifetimes.typical_life_s / STEPS_PER_LIFE / WINDOW_S), 1)

    def metered(self, meter: Meter, seed: int) -> list[Track]:
        """The second pass: the tracks with their usage and folds."""
        folds = _folds(self.lifetimes.life_s, self.lifetimes.dead, seed)
        tracks = [replace(track, fold=int(fold)) for track, fold in zip(self.tracks, folds, strict=True)]
        for done, (index, position) in enumerate(self._with_telemetry.items()):
            if done % 50 == 0:
                self._say(f"counting time in range for cell {done + 1} of {len(self._with_telemetry)}")
            history = self._histories[position]
            tracks[index] = replace(tracks[index], usage=meter.count(history.windows, history.start_s))
        return tracks


def _folds(life_s: Floats, dead: Bools, seed: int) -> Ints:
    """Deal the cells out in order of life, so that every fold has dead cells, and long and short lives."""
    random, folds = np.random.default_rng(seed), np.empty(len(dead), np.int64)
    hands = [random.permutation(FOLDS) for _ in range(len(dead) // FOLDS + 1)]
    folds[np.lexsort((life_s, ~dead))] = np.concatenate(hands)[: len(dead)]
    return folds


def train(
    histories: Sequence[CellHistory],
    settings: CohortSettings | None = None,
    *,
    seed: int = 0,
    progress: Progress | None = None,
) -> Model:
    """Fit a model to cells of one kind. The same cells, settings and seed give the same model.

    At most `MOST_TRAINING_CELLS` evenly spaced histories are used. Each is fetched at most twice and none is kept, so
    `histories` may load them on demand. While no cell has died, the model only ranks cells by fade. Raises
    NotEnoughData if no cell has two capacity readings.
    """
    # The matrices are small: more threads are slower, and would make the result depend on the machine.
    with threadpool_limits(1):
        return Model(_fit_parts(histories, settings or CohortSettings(), seed, progress or (lambda _: None)))


def _fit_parts(histories: Sequence[CellHistory], settings: CohortSettings, seed: int, say: Progress) -> Parts:
    survey = Survey(histories, settings, say)
    fingerprint, candidates = fine_ranges(survey.seconds), paper_ranges(survey.seconds)
    meter = Meter((*fingerprint, *candidates), survey.windows_per_step)
    tracks, curves = survey.metered(meter, seed), [track.curve for track in survey.tracks]
    levels = list(dict.fromkeys([settings.eol_soh, settings.knee_soh or settings.eol_soh]))

    say("selecting features and fitting the fade model")
    table = FadeTable.of(tracks, meter, range(len(fingerprint), len(meter.ranges)), min(levels))
    fade = FadeModel.fit(table, meter, settings, seed) if len(table.values) >= FEWEST_ROWS else None
    kept = [*range(len(fingerprint)), *fade.columns.tolist()] if fade else []
    fade = fade and replace(fade, columns=np.arange(len(fingerprint), len(kept)))
    meter = replace(meter, ranges=tuple(meter.ranges[column] for column in kept))
    tracks = [replace(track, usage=track.usage.keep(kept) if track.usage and fade else None) for track in tracks]
    youngest_s = EARLIEST_STAGE * survey.lifetimes.typical_life_s
    reader = StateBuilder(settings.eol_soh, meter, len(fingerprint) if fade else 0, survey.new_soh, youngest_s)

    say("fitting pace and calibrating intervals")
    predictors, guessed = fit_predictors(tracks, survey.lifetimes, reader, fade, seed)
    card = _card(survey, guessed, predictors, fade, meter, settings)
    for level in levels[1:]:
        for_knee, _ = fit_predictors(tracks, Lifetimes.of(curves, level), replace(reader, level=level), fade, seed)
        predictors += for_knee
        if not for_knee:
            note = f"no cell has fallen to knee_soh ({level:.0%}), so knees cannot be forecast"
            card = card.model_copy(update={"notes": [*card.notes, note]})
    known_use = KnownUse.of([track.usage for track in tracks if track.usage], meter, reader.fingerprint_ranges)
    folds = tuple(track.fold for track in tracks)
    return Parts(
        settings, card, folds, reader, fade, Peers.of(curves, survey.lifetimes.dead), known_use, tuple(predictors)
    )


def _card(
    survey: Survey,
    guessed: Lifetimes,
    predictors: list[Predictor],
    fade: FadeModel | None,
    meter: Meter,
    settings: CohortSettings,
) -> ModelCard:
    lifetimes, notes = survey.lifetimes, []
    dead, age_s = int(lifetimes.dead.sum()), lifetimes.life_s[~lifetimes.dead]
    usual = next(
        (one for kind in ("both", "capacity", "telemetry") for one in predictors if one.evidence == kind), None
    )
    calibration = usual.calibration if usual else None
    score = calibration.median_error if calibration else None
    if not calibration:
        missing = "no cell has reached" if not dead else "no cell has two capacity readings before"
        notes.append(
            f"{missing} end of life ({settings.eol_soh:.0%} of {settings.reference} capacity), so cells are ranked by "
            f"fade and get no dates. Dates need one cell followed to the end, and calibrated intervals {FEWEST_CELLS}; "
            "or import a model trained on cells of the same kind"
        )
    elif calibration.cells < FEWEST_CELLS:
        notes.append(
            f"calibrated intervals need {FEWEST_CELLS} cells past end of life; until then they are wide guesses"
        )
    if calibration and len(age_s) > dead and np.quantile(age_s, 0.25) > 0.8 * age_s.max():
        notes.append(
            "the survivors are all of about one age and only the shortest lives are known: forecasts may be biased"
        )
    if score is not None and score > 0.2:
        notes.append(
            "held-out errors are large: these cells may not be of one kind, or their readings may be unreliable"
        )
    if calibration and not np.nansum(lifetimes.has_knee):
        notes.append("no training cell had a knee before end of life; to look for a later one, lower knee_soh")
    if not fade:
        notes.append("there is too little telemetry between capacity readings, so capacity alone is used")
    if survey.new_soh > 1.3:
        notes.append(f"new cells hold {survey.new_soh:.0%} of their nominal capacity, which is probably wrong")
    if survey.left_out:
        notes.append(f"{survey.left_out} cells were left out: under two capacity readings, or never above end of life")
    typical_s = (
        float(np.median(guessed.life_s[guessed.dead | (guessed.life_s > lifetimes.life_s)])) if calibration else None
    )
    return ModelCard(
        cell_ids=[track.cell_id for track in survey.tracks],
        dead_cells=dead,
        step_s=meter.step_s,
        typical_life_s=typical_s,
        alert_horizon_s=settings.alert_horizon_s or (typical_s and math.ceil(HORIZON_OF_LIFE * typical_s)),
        features=fade.descriptions if fade else [],
        score=None if score is None else round(100 * score, 2),
        coverage=calibration.coverage if calibration and calibration.cells >= FEWEST_CELLS else None,
        notes=notes,
        simulated=survey.simulated,
    )
