"""The quick reader of long messages either agrees with a JSON library to the last bit, or leaves them to it."""

import json
import random

import numpy as np
import pytest

from kneecast.telemetry import decimals
from kneecast.telemetry.samples import COLUMNS, MIN_CELL


def message(dice):
    count = dice.randint(1, 4)
    fields = [("cell_id", dice.choice(["a", "Süd 1", "x,y", ""]))]
    for name in COLUMNS[: dice.randint(3, MIN_CELL)]:
        fields.append((name, [round(dice.uniform(-20, 2e3), dice.choice([None, 1, 3, 9])) for _ in range(count)]))
    dice.shuffle(fields)
    return json.dumps(dict(fields), separators=dice.choice([(",", ":"), (", ", ": ")]), ensure_ascii=False).encode()


def damaged(value, dice):
    at, other = (
        dice.randrange(len(value) + 1),
        dice.choice([b"", b"\xff", b"\0", *(bytes([x]) for x in b'0,.-e"\\[]{} \n')]),
    )
    return dice.choice([value[:at], value[:at] + other + value[at + 1 :], value[:at] + other + value[at:], value * 2])


def assert_agrees(values, plain):
    parsed, (cell_ids, lengths, samples) = [json.loads(value) for value in values], plain
    assert cell_ids == [each.pop("cell_id") for each in parsed]
    assert all({len(array) for array in each.values()} == {n} for each, n in zip(parsed, lengths, strict=True))
    assert all(set(each) <= set(COLUMNS) for each in parsed)
    for name in COLUMNS:
        wanted = [x for each in parsed for x in each.get(name, [np.nan] * len(each["time_s"]))]
        np.testing.assert_array_equal(getattr(samples, name), wanted)


@pytest.mark.parametrize("is_interpreted", [True, False])
def test_sound_messages_are_read_and_damaged_ones_are_never_misread(monkeypatch, is_interpreted):
    if is_interpreted:  # which also shows that no index is out of bounds
        monkeypatch.setattr(decimals, "_read_messages", decimals._read_messages.__wrapped__)
    dice, left_to_library = random.Random(0), 0
    for _ in range(1000):
        values = [message(dice) for _ in range(dice.randint(1, 3))]
        assert_agrees(values, decimals.read_plain(values))
        which = dice.randrange(len(values))
        values[which] = damaged(values[which], dice)
        if plain := decimals.read_plain(values):
            assert_agrees(values, plain)
        left_to_library += plain is None
    assert left_to_library > 800
