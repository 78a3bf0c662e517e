"""The paper's selection and process, on what the law of wear misses."""

import numpy as np
import pytest

from kneecast import Model, train
from kneecast.life.calibration import Miss
from kneecast.model.missed import Missed
from kneecast.paper.features import Meter, Usage
from kneecast.paper.features.ranges import Range
from kneecast.settings import CohortSettings
from kneecast.units import DAY_S
from tests.life.made import START_S, pack


def fitted(seed, effect):
    random, meter = np.random.default_rng(seed), Meter(tuple(Range("V", low, low + 1) for low in range(8)))
    shares = random.uniform(0, 0.12, (16, 8))
    usages = [Usage(np.zeros(1, int), 1e6 * np.array([[*own, 1, 1]]), 0, DAY_S, DAY_S) for own in shares]
    longer = effect * (shares[:, 3] - 0.06) + random.normal(0, 0.1, 16)
    misses = [Miss(number, DAY_S, own) for number, own in enumerate(longer)]
    return Missed.fit(misses, usages, meter, 0, CohortSettings())


def test_it_finds_a_real_effect_and_makes_little_of_noise():
    found = fitted(0, effect=10)
    assert (found.columns[0], found.weight >= 0.75, found.helped) == (3, True, True)
    others = np.column_stack([np.full(50, np.log(DAY_S)), np.random.default_rng(9).uniform(0, 0.12, (50, 8))])
    of_noise = [fitted(seed, effect=0) for seed in range(4)]
    assert max(one.longer(others).std() for one in of_noise if one) < 0.05 < 0.2 < found.longer(others).std()
    assert not all(one and one.helped for one in of_noise)


def test_a_cause_of_wear_that_only_the_voltage_shows_moves_the_date():
    def with_cause(name, lift_v, days=None):
        life_days = 420 * np.exp(-3 * lift_v)
        return pack(name, life_days, days or 60 * int(life_days / 60 + 1), lift_v=lift_v), life_days

    model = Model.from_bytes(
        train([with_cause(f"old-{lift_v}", lift_v)[0] for lift_v in np.linspace(0, 0.2, 10)]).to_bytes()
    )
    assert model.card.fade_model_say >= 0.5
    assert any(feature.endswith(("V", "W", "direction")) for feature in model.card.features)
    for young, life_days in (with_cause("new", lift_v, 60) for lift_v in (0.01, 0.19)):
        [forecast] = model.forecast([young])
        assert (forecast.eol.time_s - START_S) / DAY_S == pytest.approx(life_days, rel=0.15)
        assert any("time in range like its own" in sentence for sentence in forecast.drivers)
