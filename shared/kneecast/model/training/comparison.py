"""Whether a refitted model should replace the active one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.observation import observe
from kneecast.history import SOURCES, CellHistory
from kneecast.model.model import Model

_STAGES = (0.2, 0.35, 0.5, 0.65, 0.8)
"""Each dead cell is forecast from these shares of its life."""
_MOST_CELLS = 150
"""The comparison stops after this many cells, which bounds its cost."""
_MISS = 1.0
"""The error of a forecast with no date, as a share of life. No error counts for more."""
_ALIKE, _CLEARLY_WORSE = 0.1, 0.5
"""A rise of the error below the first share is always allowed, and one above the second is never put down to chance."""
_STANDARD_ERRORS = 1.5
"""Between those two, a rise of up to this many standard errors is put down to chance."""
_NEGLIGIBLE_RISE = 0.002
"""A rise below this share of life is allowed however small the active model's error is."""
_MANY_LIVES = 40
"""A model that has seen this many whole lives, or those of half of its cells, is past its fleet's first deaths."""
_USEFUL = 0.25
"""A model of other cells that errs by less than this on a fleet's first deaths is at least on the right clock."""


@dataclass(frozen=True)
class Verdict:
    accepted: bool
    reason: str


def compare(candidate: Model, active: Model, histories: Sequence[CellHistory]) -> Verdict:
    """Let both models forecast the same dead cells from five stages of their lives, and compare cell by cell.

    For one of its own training cells, a model uses only the fits that held that cell out; its bounds and features
    still come from all. The candidate is refused if it is worse by more than chance explains. Each history is fetched
    once.
    """
    if verdict := _by_their_sources(candidate, active):
        return verdict
    pairs, still_dead = [], []
    learnt_from = set(active.card.cell_ids)
    for position in range(len(histories)):
        history = histories[position]
        # A field model's ends of life are estimates, which the readings alone do not show.
        if history.cell.cell_id in learnt_from and not active.parts.in_field:
            still_dead.append(observe(history, active.settings).eol.observed)
        new, old = _errors(candidate, history), _errors(active, history)
        # Stages that neither model can date would only pad both errors.
        if new is not None and old is not None and (dated := np.minimum(new, old) < _MISS).any():
            pairs.append((new[dated].mean(), old[dated].mean()))
        if len(pairs) == _MOST_CELLS:
            break
    if len(still_dead) > len(learnt_from) / 2 and np.mean(still_dead) < active.card.dead_cells / len(learnt_from) / 2:
        return Verdict(True, "most of the ends of life that the active model learnt from are now known to be false")
    if not pairs:
        is_refit_in_field = candidate.parts.in_field and not _is_foreign(active, candidate)
        if active.card.dead_cells > candidate.card.dead_cells and not is_refit_in_field:
            return Verdict(False, "no cell here can test them, and the active model learnt from more whole lives")
        return Verdict(True, "no cell here can test them, and the new model learnt from at least as much")
    new_errors, old_errors = np.array(pairs).T
    if _has_only_first_deaths(candidate, active) and old_errors.mean() < _USEFUL:
        return Verdict(False, "it has seen only the shortest lives, which cannot show how it would date the survivors")
    return _verdict(new_errors, old_errors)


def _by_their_sources(candidate: Model, active: Model) -> Verdict | None:
    """Models that lean on borrowed lives are not judged on the few cells that have died, which are not typical."""
    new, old = candidate.parts.young, active.parts.young
    if candidate.parts.taught_health and not active.parts.taught_health and not _is_foreign(active, candidate):
        return Verdict(True, "the cohort's check-ups are now enough to learn its health from")
    if candidate.parts.field and active.parts.in_field and not (active.parts.field or _is_foreign(active, candidate)):
        return Verdict(True, "the active model is from an earlier release")
    if candidate.parts.field and candidate.parts.borrows and (_is_foreign(active, candidate) or not active.card.score):
        return Verdict(True, "it sets the imported model against the cohort's latest curves")
    if new and new.own_lives.weight() < 0.5:
        if new.imported and (not active.parts.predictors or active.parts.borrows or _is_foreign(active, candidate)):
            return Verdict(True, "it sets the imported model against the cohort's latest curves")
        if new.adaptation and old and old.adaptation:
            return Verdict(True, "it is adapted to the cohort's latest curves")
    if old and old.adaptation and old.imported and not candidate.parts.borrows and _is_early(candidate):
        return Verdict(False, "it lacks the imported model, and has too few whole lives of its own to replace it")
    return None


def _is_foreign(model: Model, candidate: Model) -> bool:
    """Whether a model learnt from other cells than the candidate's."""
    return set(model.card.cell_ids).isdisjoint(candidate.card.cell_ids)


def _is_early(model: Model) -> bool:
    return model.card.dead_cells < min(len(model.card.cell_ids) / 2, _MANY_LIVES) or not model.card.dead_cells


def _has_only_first_deaths(candidate: Model, active: Model) -> bool:
    knows_more = active.card.dead_cells > candidate.card.dead_cells
    return knows_more and _is_early(candidate) and _is_foreign(active, candidate) and not candidate.parts.borrows


def _verdict(new: Floats, old: Floats) -> Verdict:
    chance = _STANDARD_ERRORS * (new - old).std() / np.sqrt(max(len(new) - 1, 1))
    allowed = max(_ALIKE * old.mean(), min(chance, _CLEARLY_WORSE * old.mean()), _NEGLIGIBLE_RISE)
    accepted = bool(new.mean() - old.mean() <= allowed)
    figures = f"mean held-out end-of-life error on {len(new)} cells is {new.mean():.1%}, against {old.mean():.1%}"
    return Verdict(accepted, f"{'no worse' if accepted else 'worse'} than the active model: {figures}")


def _errors(model: Model, history: CellHistory) -> Floats | None:
    """The errors over one cell's life, by the model's own definition of its end; None if it cannot test the model."""
    if history.cell.cell_id in model.card.cell_ids and any(len(one.regressors) == 1 for one in model.parts.predictors):
        return None  # with so few dead cells, no part of the model held one out
    measured = history.readings[history.readings["source"] != SOURCES.index("bms")]  # a BMS's figure tests nothing
    end_s, start_s = observe(replace(history, readings=measured), model.settings).eol.time_s, history.start_s
    if end_s is None or end_s <= start_s:
        return None
    forecasts = model.forecast_held_out([history.until(start_s + stage * (end_s - start_s)) for stage in _STAGES])
    errors = [_MISS if one.eol.time_s is None else abs(one.eol.time_s - end_s) / (end_s - start_s) for one in forecasts]
    return np.minimum(errors, _MISS)
