import resource
import signal
import subprocess
import sys
import tracemalloc
import zlib
from dataclasses import fields, is_dataclass
from typing import get_args, get_type_hints

import pytest

from kneecast.errors import BadInput
from kneecast.model import Model, schema, storage
from kneecast.model.parts import Parts
from kneecast_services.store import open_store
from kneecast_services.trainer.sampling import sample

ITEMS = 20_000_000


@pytest.mark.parametrize(
    "items",
    [
        lambda: b"\xdd" + ITEMS.to_bytes(4, "big") + b"\x90" * ITEMS,
        lambda: b"\xdc\x13\x88" + (b"\xdc\x0f\xa0" + b"\x90" * 4000) * 5000,
    ],
    ids=["one list", "short lists"],
)
def test_a_file_of_millions_of_items_is_refused_before_they_are_built(items):
    data = storage.SIGNATURE + b"\x01" + zlib.compress(b"\x81\xa4card" + items(), 1)
    tracemalloc.start()
    try:
        with pytest.raises(BadInput, match="over 200,000 items"):
            Model.from_bytes(data)
        assert tracemalloc.get_traced_memory()[1] < 5 * ITEMS
    finally:
        tracemalloc.stop()


def test_the_schema_stores_every_field_of_every_record_that_a_model_holds():
    found, hints = {}, [Parts]
    while hints:
        hint = hints.pop()
        hints += get_args(hint)
        if is_dataclass(hint) and hint not in found:
            found[hint] = {field.name for field in fields(hint)}
            hints += get_type_hints(hint).values()
    assert {kind: set(keys.values()) for kind, keys in schema.ATTRIBUTES.items()} == found


def test_an_export_that_runs_out_of_room_leaves_no_file(tmp_path, capacity_model):
    with open_store(tmp_path / "store.db", create=True) as store:
        store.models.add("default", capacity_model, "", activate=True)

    def little_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(capacity_model.to_bytes()) // 2,) * 2)

    file = tmp_path / "lab.model"
    command = [sys.executable, "-m", "kneecast_services", "models", "export", "1", file, "--store", "store.db"]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=little_room, capture_output=True, text=True, check=False)
    assert (done.returncode, file.exists()) == (2, False)
    assert "cannot write" in done.stderr


@pytest.mark.parametrize(("size", "packs", "taken"), [(6, 300, 6), (96, 300, 4), (96, 10, 40)])
def test_small_packs_are_sampled_whole_and_large_ones_thinly(size, packs, taken):
    pack_of = {f"{pack}-{number}": str(pack) for pack in range(packs) for number in range(size)}
    chosen = sample(pack_of, {"7-3"}, 400)
    counts = [sum(pack_of[cell_id] == pack for cell_id in chosen) for pack in {pack_of[one] for one in chosen}]
    assert (set(counts), len(counts)) == ({taken}, 400 // taken)
    assert "7-3" in chosen
