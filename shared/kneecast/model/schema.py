"""What a stored model holds: the keys of each of its records. The code's own names are free to change.

`old=new` says that the key `old` fills the attribute `new`. A key that a file lacks gets the attribute's default, and
one that is not listed is passed over. The settings and the card are stored under their public names.
"""

from functools import cache
from typing import Any, get_args, get_type_hints

from kneecast.health.cohort import LearntHealth
from kneecast.life.cohort import Cohort, Prior
from kneecast.life.throughput import Throughput
from kneecast.life.wear import Load
from kneecast.model.fade import FadeModel
from kneecast.model.field import FieldLife
from kneecast.model.life.forest import Forest
from kneecast.model.life.intervals import Calibration, Spread
from kneecast.model.life.predictor import Predictor
from kneecast.model.life.regressors import LifeRegressor
from kneecast.model.life.similar_cells import SimilarCells
from kneecast.model.life.state import StateBuilder
from kneecast.model.missed import Missed
from kneecast.model.parts import Parts
from kneecast.model.peers import KnownUse, Peers
from kneecast.model.young.adaptation import Adaptation
from kneecast.model.young.extrapolation import Extrapolation, Precedents
from kneecast.model.young.fleet import YoungFleet
from kneecast.model.young.hand_over import OwnLives
from kneecast.model.young.lab import Lab
from kneecast.paper.features.ranges import Range
from kneecast.paper.features.table import Feature
from kneecast.paper.features.usage import Meter
from kneecast.paper.gp.posterior import Posterior

_RECORDS: dict[type, str] = {
    Parts: (
        "settings card folds reader=state_builder fade peers known_use predictors in_field taught_health young field "
        "only_for_whole_cycles"
    ),
    StateBuilder: "level meter fingerprint_ranges new_soh youngest_s",
    Meter: "ranges windows_per_step",
    Range: "stream low high label",
    FadeModel: "meter features columns posterior held_out_weights",
    Feature: "kind range_index",
    Posterior: "centre length_scales basis weights offset",
    Peers: "oldest_s fades longest_still_s latest_first_s",
    KnownUse: "least most",
    Predictor: "evidence level centre spread paces=regressors donors=similar_cells calibration",
    LifeRegressor: "forest smooth sharp sharp_columns",
    Forest: "roots columns thresholds children values",
    SimilarCells: "cell_ids folds states first_states soh shares lives_s",
    Calibration: (
        "cells life knee present_error_soh band_factors summed_weight usual_distance strange_distance "
        "median_error coverage longest_life_s replay_weight"
    ),
    Spread: "sizes scores",
    LearntHealth: "weights held_out_weights wander new_soh new_soh_error plateau_gain median_error reach",
    YoungFleet: "level extrapolation own_lives adaptation imported objection",
    Extrapolation: "wander_soh ages_s fades fade_deviations precedents",
    Precedents: "first_rows states falls lost weights last_ages_s last_fades",
    OwnLives: "odds longest_s only_shortest",
    Adaptation: "lab level wander_soh size scale scale_error stage misfit early_doubt objection",
    Lab: "reader=state_builder predictor own_cells",
    FieldLife: "cohort packs longest_s borrowed imported missed",
    Cohort: (
        "means roots effects noises without_fold new_soh usual lives most_worn throughput cell_sds weak_share "
        "extra_error"
    ),
    Throughput: "typical drift pull error",
    Load: "log_terms stresses",
    Prior: "mean sd time_scale_sd between_packs",
    Missed: "columns posterior weight helped",
}
ATTRIBUTES = {
    kind: {key: attribute or key for key, _, attribute in (entry.partition("=") for entry in listed.split())}
    for kind, listed in _RECORDS.items()
}
"""For each class, the attribute that each stored key fills."""


def as_stored(value: Any) -> Any:
    """The value, with a dict of stored keys for each record in it."""
    if isinstance(value, tuple | list):
        return [as_stored(item) for item in value]
    if attributes := ATTRIBUTES.get(type(value)):
        return {key: as_stored(getattr(value, attribute)) for key, attribute in attributes.items()}
    return value


def as_attributes(stored: Any, kind: type | None) -> Any:
    """A stored record of this class, or a list of them, with the attributes' names in place of its keys."""
    if kind and isinstance(stored, list):
        return [as_attributes(item, kind) for item in stored]
    if kind and isinstance(stored, dict):
        present = ((key, name) for key, name in ATTRIBUTES[kind].items() if key in stored)
        return {name: as_attributes(stored[key], _records_in(kind)[name]) for key, name in present}
    return stored


@cache
def _records_in(kind: type) -> dict[str, type | None]:
    """For each attribute, the class of the records that it may hold."""

    def record(hint: Any) -> type | None:
        return hint if hint in ATTRIBUTES else next(filter(None, map(record, get_args(hint))), None)

    return {name: record(hint) for name, hint in get_type_hints(kind).items()}
