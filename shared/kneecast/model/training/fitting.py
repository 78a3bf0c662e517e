"""Fitting the predictors for one end-of-life level.

1. Sample the states that each training cell passed through, at ages spread over its life.
2. Guess a life for each *survivor*, which is a training cell that has not reached that level yet.
3. Fit a life regressor without each fold, and calibrate the intervals on the folds that were held out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.health.curve import Curve
from kneecast.model.fade import FOLDS, FadeModel
from kneecast.model.life.intervals import FEWEST_CELLS, Calibration
from kneecast.model.life.predictor import Predictor, standardise
from kneecast.model.life.regressors import LifeRegressor, SmoothFit, balanced_weights
from kneecast.model.life.similar_cells import MOST_CELLS_KEPT, SimilarCells
from kneecast.model.life.state import OWN_INPUTS, RECENT_USE_FROM, Asked, Evidence, StateBuilder, States
from kneecast.model.track import Track
from kneecast.model.training.held_out import calibrate
from kneecast.model.training.lifetimes import Lifetimes

STATES, FEWEST_STATES_PER_CELL, MOST_STATES_PER_CELL = 2500, 16, 32
"""About this many states are sampled in all. More would cost time, and add little to what their neighbours show."""
EARLIEST_STAGE = 0.02
"""Before this share of the typical life, a cell's fade shows nothing of its future yet."""
_ROUNDS = 20
"""How often the survivors' lives are guessed anew. The guesses have settled by then."""
_GOLDEN_RATIO = 0.6180339887
"""Its multiples stagger the ages at which cells are sampled, so that together they cover life evenly."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """The sampled states of the training cells, in order of cell and age."""

    evidence: Evidence
    states: States
    cells: Ints
    folds: Ints
    centre: Floats
    spread: Floats

    @property
    def x(self) -> Floats:
        return standardise(self.states.inputs, self.centre, self.spread)

    @property
    def own_inputs(self) -> int:
        return OWN_INPUTS[self.evidence]


def fit_predictors(
    tracks: Sequence[Track],
    lifetimes: Lifetimes,
    builder: StateBuilder,
    fade: FadeModel | None,
    seed: int,
) -> tuple[list[Predictor], Lifetimes]:
    """Fit a predictor for each kind of evidence that enough of the dead cells offer.

    Returns the predictors, and `lifetimes` with a guess for the life of each survivor.
    """
    kinds: list[Evidence] = ["capacity", "both", "telemetry"] if fade else ["capacity"]
    tables = [rows for evidence in kinds if (rows := _sample(evidence, tracks, lifetimes, builder, fade))]
    dead_counts = [int(lifetimes.dead[np.unique(rows.cells)].sum()) for rows in tables]
    enough = max(min(FEWEST_CELLS, max(dead_counts, default=0)), 1)
    tables = [rows for rows, dead in zip(tables, dead_counts, strict=True) if dead >= enough]
    if not tables:
        return [], lifetimes
    guessed = _guess_survivors(tables[0], lifetimes, np.random.default_rng(seed))
    predictors = [_fit(rows, tracks, guessed, builder.level, fade, np.random.default_rng(seed)) for rows in tables]
    return predictors, guessed


def _sample(
    evidence: Evidence, tracks: Sequence[Track], lifetimes: Lifetimes, builder: StateBuilder, fade: FadeModel | None
) -> _Rows | None:
    """The states of every cell that offers this evidence, or None if no cell does."""
    parts, cells, typical_s = [], [], lifetimes.typical_life_s
    per_cell = min(max(STATES // len(tracks), FEWEST_STATES_PER_CELL), MOST_STATES_PER_CELL)
    shortest_s = lifetimes.life_s[lifetimes.dead].min(initial=np.inf)
    for cell, track in enumerate(tracks):
        life_s, dead, curve, usage = lifetimes.life_s[cell], lifetimes.dead[cell], track.curve, track.usage
        # A very young survivor would only teach the model its own guess.
        if (evidence != "capacity" and not usage) or life_s < shortest_s / 2:
            continue
        stages = (np.arange(per_cell) + cell * _GOLDEN_RATIO % 1) / per_cell
        age_s = (EARLIEST_STAGE + (1 - EARLIEST_STAGE) * stages) * (life_s if dead else max(life_s, typical_s))
        age_s = age_s[age_s < life_s] if dead else np.append(age_s[age_s < life_s], life_s)
        if evidence == "telemetry":  # it must learn to do without any reading but the first
            track = replace(track, curve=Curve(curve.age_s[:1], curve.soh[:1]))
        else:  # a state is known only at the age of a reading, and from the second reading on
            reading = np.unique(np.searchsorted(curve.age_s, age_s, side="right") - 1)
            age_s = curve.age_s[reading[reading > 0]]
        if usage and evidence != "capacity":
            age_s = age_s[(age_s >= usage.ends_s[0]) & (age_s * RECENT_USE_FROM < usage.age_s)]
        if len(age_s) and evidence == "capacity" and curve.age_s[0] <= builder.youngest_s < life_s:
            parts.append(builder.as_new(track))
            cells.append(cell)
        if len(age_s):
            parts.append(Asked(track, age_s, fade and fade.without(track.fold)))
            cells += [cell] * len(age_s)
    if not parts:
        return None
    states = builder.states(evidence, parts)
    inputs = np.ma.masked_invalid(states.inputs)
    spread = np.maximum(inputs.std(axis=0).filled(1), 1e-3)
    folds = np.array([tracks[cell].fold for cell in cells])
    return _Rows(evidence, states, np.array(cells), folds, inputs.mean(axis=0).filled(0), spread)


def _guess_survivors(rows: _Rows, lifetimes: Lifetimes, random: np.random.Generator) -> Lifetimes:
    """Give each survivor the life forecast from its latest state.

    The first cells to die are the short-lived ones, so lives learnt from them alone run short. A survivor's later
    state tells more of its life than its early ones do, and each round passes that knowledge back to them.
    """
    x, age_s, dead = rows.x, rows.states.age_s, lifetimes.dead[rows.cells]
    latest = np.flatnonzero(np.r_[np.diff(rows.cells) != 0, True] & ~dead)
    if not len(latest):
        return lifetimes
    life_s, survivors = lifetimes.life_s.copy(), rows.cells[latest]
    guessed = replace(lifetimes, life_s=life_s)
    weights = balanced_weights(x.shape[1], rows.own_inputs)
    first = SmoothFit(x[dead], age_s[dead], weights, random)
    life_s[survivors] = first.life_s(lifetimes.lives(rows.cells[dead]), x[latest], age_s[latest])
    folds = [fold for fold in np.unique(rows.folds[latest]) if (dead & (rows.folds != fold)).any()]
    fits = [SmoothFit(x[rows.folds != fold], age_s[rows.folds != fold], weights, random) for fold in folds]
    for _ in range(_ROUNDS):
        for fold, fit in zip(folds, fits, strict=True):
            own = latest[rows.folds[latest] == fold]
            life_s[rows.cells[own]] = fit.life_s(guessed.lives(rows.cells[rows.folds != fold]), x[own], age_s[own])
    return guessed


def _fit(
    rows: _Rows,
    tracks: Sequence[Track],
    lifetimes: Lifetimes,
    level: float,
    fade: FadeModel | None,
    random: np.random.Generator,
) -> Predictor:
    """Fit and calibrate one predictor. `lifetimes` has a guess for each survivor."""
    x, age_s, dead = rows.x, rows.states.age_s, lifetimes.dead[rows.cells]
    cells = np.sort(random.permutation(np.unique(rows.cells[dead]))[:MOST_CELLS_KEPT])
    own_states = [x[rows.cells == cell] * balanced_weights(x.shape[1], rows.own_inputs) for cell in cells]
    replayed = None if rows.evidence == "capacity" else fade
    similar_cells = SimilarCells.of([tracks[cell] for cell in cells], lifetimes.life_s[cells], own_states, replayed)
    can_hold_out = len(np.unique(similar_cells.folds)) > 1
    subsets = [rows.folds != fold for fold in range(FOLDS)] if can_hold_out else [rows.folds >= 0]
    regressors = [
        LifeRegressor.fit(x[kept], age_s[kept], lifetimes.lives(rows.cells[kept]), rows.own_inputs, random)
        for kept in subsets
    ]
    predictor = Predictor(
        rows.evidence, level, rows.centre, rows.spread, tuple(regressors), similar_cells, Calibration()
    )
    if not can_hold_out:
        return predictor
    calibration = calibrate(predictor, rows.states[dead], rows.cells[dead], tracks, lifetimes, fade)
    return replace(predictor, calibration=calibration)
