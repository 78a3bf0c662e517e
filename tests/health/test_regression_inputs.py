"""What the cohort's regression reads from a pack's log."""

import numpy as np

from kneecast import CohortSettings
from kneecast.health.cohort import INPUTS, input_table
from kneecast.health.inputs import Observations
from tests.health.packs import pack


def test_the_trickle_of_a_parked_pack_does_not_move_the_slope():
    [history] = pack(90, 0.95, np.where(np.arange(90) < 45, 0.5, 0.0015))
    seen = Observations(history, CohortSettings())
    log_slope = input_table(seen, seen.blocks.age_s)[:, INPUTS["use"] + INPUTS["resistance"]]
    assert np.ptp(log_slope) < 0.1
