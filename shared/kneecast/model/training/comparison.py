"""Whether a refitted model should replace the active one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.observation import observe
from kneecast.history import CellHistory
from kneecast.model.model import Model

_STAGES = (0.2, 0.35, 0.5, 0.65, 0.8)
_MOST_CELLS = 150
_MISS = 1.0
_ALIKE, _CLEARLY_WORSE = 0.1, 0.5
"""Shares of the active model's error: a rise below the first is no rise; one above the second is never luck."""


@dataclass(frozen=True)
class Verdict:
    accepted: bool
    reason: str


def compare(candidate: Model, active: Model, histories: Sequence[CellHistory]) -> Verdict:
    """Let both models forecast the same dead cells from five moments of their lives, and compare cell by cell.

    For one of its own training cells, a model uses only the fits that held that cell out; its bounds and features
    still come from all. The candidate is refused if it is worse by more than chance explains. Each history is fetched
    once.
    """
    pairs = []
    for position in range(len(histories)):
        history = histories[position]
        new, old = _errors(candidate, history), _errors(active, history)
        # Moments that neither model can date would only pad both errors.
        if new is not None and old is not None and (dated := np.minimum(new, old) < _MISS).any():
            pairs.append((new[dated].mean(), old[dated].mean()))
        if len(pairs) == _MOST_CELLS:
            break
    if not pairs:
        if active.card.dead_cells > candidate.card.dead_cells:
            return Verdict(False, "no cell here can test them, and the active model learnt from more whole lives")
        return Verdict(True, "no cell here can test them, and the new model learnt from at least as many whole lives")
    return _verdict(*np.array(pairs).T)


def _verdict(new: Floats, old: Floats) -> Verdict:
    chance = 1.5 * (new - old).std() / np.sqrt(max(len(new) - 1, 1))
    allowed = max(_ALIKE * old.mean(), min(chance, _CLEARLY_WORSE * old.mean()), 0.002)
    accepted = bool(new.mean() - old.mean() <= allowed)
    figures = f"mean held-out end-of-life error on {len(new)} cells is {new.mean():.1%}, against {old.mean():.1%}"
    return Verdict(accepted, f"{'no worse' if accepted else 'worse'} than the active model: {figures}")


def _errors(model: Model, history: CellHistory) -> Floats | None:
    """The errors over one cell's life, by the model's own definition of its end; None if it cannot test the model."""
    if history.cell.cell_id in model.card.cell_ids and any(len(one.paces) == 1 for one in model.parts.predictors):
        return None  # with so few dead cells, no part of the model held one out
    end_s, start_s = observe(history, model.settings).eol.time_s, history.start_s
    if end_s is None or end_s <= start_s:
        return None
    forecasts = model.forecast_held_out([history.until(start_s + stage * (end_s - start_s)) for stage in _STAGES])
    errors = [_MISS if one.eol.time_s is None else abs(one.eol.time_s - end_s) / (end_s - start_s) for one in forecasts]
    return np.minimum(errors, _MISS)
