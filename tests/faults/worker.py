"""The `kneecast` program with traps set between its steps, so that the product needs no hooks for tests.

Writing `STEP SIGNAL` to the file that TRAP_FILE names makes the process send itself that signal when it next reaches
the step. UNFENCED switches fencing off, and TRAINING=bad or TRAINING=fails spoils the trainer.
"""

import os
import signal
import sys
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

STEPS = {
    "ingestor": {
        "samples queued": "ingestor.partitions.telemetry:TelemetryWork.consume",
        "windows merged, not committed": "store.telemetry.writer:Writer.merge_windows",
        "windows committed": "ingestor.service:Ingestor.commit",
        "dead letters confirmed": "ingestor.dead_letters:DeadLetters.confirm",
        "states dumped": "ingestor.partitions.telemetry:Accumulator.dump",
        "saved in Redis": "checkpoints.redis:RedisCheckpoints.save",
        "backup written, not committed": "checkpoints.sql:save_mark",
        "saved in the store": "checkpoints.sql:StoreCheckpoints.save",
        "offsets committed": "bus.kafka:_Consumer.commit",
        "readings added, not committed": "store.telemetry.writer:Writer.add_reported",
        "cell records queued": "ingestor.partitions.records:CellWork.consume",
    },
    "forecaster": {
        "cells claimed": "forecaster.claims:load",
        "forecasts saved, not committed": "forecaster.saving:save",
        "forecasts committed": "forecaster.service:Forecaster.forecast_due",
        "one message sent": "bus.kafka:_Producer.send",
        "messages confirmed, rows not deleted": "bus.kafka:_Producer.flush",
        "rows deleted": "forecaster.outbox:publish",
    },
    "trainer": {
        "model fitted": "trainer.refit:train",
        "model stored, attempt not recorded": "store.forecasting.models:Models.add",
    },
}


def set_trap(step, target, file):
    module, path = target.split(":")
    holder_name, _, name = path.rpartition(".")
    holder = resolve_name(f"kneecast_services.{module}:{holder_name}")
    original = getattr(holder, name)

    @wraps(original)
    def trapped(*arguments, **options):
        result = original(*arguments, **options)
        with suppress(FileNotFoundError):
            armed, _, signal_name = file.read_text().rpartition(" ")
            if armed == step and not (type(result) is int and result == 0):  # 0: the step found nothing to do
                file.unlink()
                # Sent to the process, a stop may land on another thread while this one runs on and commits.
                signal.raise_signal(signal.Signals[signal_name])
        return result

    setattr(holder, name, trapped)


def switch_fencing_off():
    from kneecast_services.checkpoints import redis, sql

    sql.StoreCheckpoints.as_owner = lambda self, partition, epoch: self._database.writing()
    redis._may_write = lambda *_: True


def spoil_training(how):
    module = import_module("kneecast_services.trainer.refit")
    train = module.train

    def spoilt(histories, *arguments, **options):
        if how == "fails":
            raise FloatingPointError("the fit diverged")
        slowed = []
        for history in histories:  # as if a clock had run at half speed
            readings = history.readings.copy()
            readings["time_s"] = history.start_s + 2 * (readings["time_s"] - history.start_s)
            slowed.append(replace(history, readings=readings, windows=()))
        return train(slowed, *arguments, **options)

    module.train = spoilt


if __name__ == "__main__":
    from kneecast_services.cli.app import main

    if os.environ.get("UNFENCED"):
        switch_fencing_off()
    if os.environ.get("TRAINING"):
        spoil_training(os.environ["TRAINING"])
    for each in STEPS[sys.argv[2]].items():
        set_trap(*each, Path(os.environ["TRAP_FILE"]))
    main()
