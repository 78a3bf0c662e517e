"""The model of a cohort that has nothing to learn from yet."""

import numpy as np

from kneecast.model.card import ModelCard
from kneecast.model.life.state import StateBuilder
from kneecast.model.model import Model
from kneecast.model.parts import Parts
from kneecast.model.peers import KnownUse, Peers
from kneecast.model.training.young_fleet import fit_young_fleet
from kneecast.paper.features import Meter
from kneecast.settings import CohortSettings


def untrained(settings: CohortSettings, why: str, base: Model | None = None) -> Model:
    """A model that only puts `settings` into force, and keeps `base` until there are curves to adapt it to."""
    young = fit_young_fleet([], [], settings.eol_soh, base.parts.as_lab() if base else None)
    meter = Meter(())
    card = ModelCard(
        cell_ids=[],
        dead_cells=0,
        step_s=meter.step_s,
        typical_life_s=None,
        alert_horizon_s=settings.alert_horizon_s,
        features=[],
        score=None,
        coverage=None,
        notes=[why, *young.notes()],
        simulated=False,
    )
    builder = StateBuilder(settings.eol_soh, meter, 0, 1.0, 0.0)
    peers, known_use = Peers(1.0, np.empty((0, 2)), np.inf, np.inf), KnownUse(np.empty(0), np.empty(0))
    return Model(Parts(settings, card, (), builder, None, peers, known_use, (), young=young))
