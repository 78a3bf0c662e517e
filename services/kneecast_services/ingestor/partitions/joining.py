"""Joins the signals of the cells and packs on one partition, where each message holds only some of them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from kneecast.arrays import Floats
from kneecast.messages.inputs import MOST_CELLS_PER_PACK
from kneecast.signals import LONGEST_HOLD_S, JoinedSignals, SignalJoiner
from kneecast.telemetry.packs import between_cells_v, current_of, total_voltage_v, with_probes
from kneecast_services.ingestor.dead_letters import Unusable
from kneecast_services.ingestor.partitions.admission import bad_ids, too_many_cells
from kneecast_services.ingestor.reading.batches import EXTREME_CELLS, EXTREMES, Observation
from kneecast_services.ingestor.reading.columns import Columns
from kneecast_services.ingestor.reading.fields import Name, positions_of_names
from kneecast_services.settings import Ingest

NO_MESSAGE = -1
"""The position of samples that silence completed."""

_FIRST_SIGNALS: list[tuple[str, Name]] = [("current", 1), ("voltage", 1), ("soc", 1)]
_CURRENT, _VOLTAGE, _SOC = range(len(_FIRST_SIGNALS))
_STATE = tuple[float, list[tuple[str, Name]], bytes]
_SPARE_OWNERS = 1000


@dataclass
class _Owner:
    """A cell or a pack."""

    heard_at: float
    signals: dict[tuple[str, Name], int]
    """The number that each signal has in the joiner."""
    joiner: SignalJoiner

    def columns_of(self, quantity: str) -> dict[Name, int]:
        return {name: column for (kind, name), column in self.signals.items() if kind == quantity}


class Joiners:
    def __init__(
        self, settings: Ingest, states: Mapping[str, bytes], heard_since: float, *, has_total: bool = True
    ) -> None:
        """Resumes from dumped `states`, whose owners all count as heard at or after `heard_since`.

        Without `has_total`, a pack's lowest and highest cell stand in for its voltage.
        """
        self._has_total = has_total
        self._settings = settings
        self._owners: dict[str, _Owner] = {}
        for owner_id, state in states.items():
            heard_at, signals, joiner = msgspec.msgpack.decode(state, type=_STATE)
            numbered = {signal: column for column, signal in enumerate(signals)}
            resumed = SignalJoiner.from_bytes(joiner, settings.reorder_allowance_s)
            self._owners[owner_id] = _Owner(max(heard_at, heard_since), numbered, resumed)

    @property
    def owner_ids(self) -> Collection[str]:
        return self._owners

    def add(self, observations: Sequence[Observation], columns: Columns, now: float, open_logs: int) -> list[str]:
        """Put the samples that these observations complete into `columns`. Returns the owners whose state changed.

        A joined sample counts as part of the last message of its owner.
        """
        by_owner: defaultdict[str, list[Observation]] = defaultdict(list)
        for observation in observations:
            if problem := self._time_problem(observation.time_s, now) or self._admit(observation, now, open_logs):
                columns.problems[observation.message].append(problem)
            else:
                by_owner[observation.owner_id].append(observation)
        for owner_id, own in by_owner.items():
            owner = self._owners[owner_id]
            owner.heard_at = now
            _, times_s, signals, values, positions = zip(*own, strict=True)
            joined = owner.joiner.add(times_s, [owner.signals[signal] for signal in signals], values)
            _add_samples(columns, positions[-1], owner_id, owner, joined, self._has_total)
        return list(by_owner)

    def sweep(self, columns: Columns, now: float) -> list[str]:
        """Complete the samples of silent owners, and forget those with no value left to hold. Returns both."""
        changed = []
        for owner_id, owner in list(self._owners.items()):
            if owner.joiner.pending and now - owner.heard_at >= self._settings.silence_s:
                _add_samples(columns, NO_MESSAGE, owner_id, owner, owner.joiner.flush(), self._has_total)
                changed.append(owner_id)
            elif now - owner.heard_at > max(LONGEST_HOLD_S, self._settings.silence_s):
                del self._owners[owner_id]
                changed.append(owner_id)
        return changed

    def dump(self, owner_id: str) -> bytes:
        """The owner's state, which is empty if it was forgotten."""
        owner = self._owners.get(owner_id)
        return msgspec.msgpack.encode((owner.heard_at, list(owner.signals), owner.joiner.to_bytes())) if owner else b""

    def _time_problem(self, time_s: float, now: float) -> Unusable | None:
        if not math.isfinite(time_s):
            return Unusable("not_finite", "a signal with a time that is not a finite number")
        if time_s > now + self._settings.future_allowance_s:
            return Unusable("future_time", "a signal with a time in the future (if it is not in seconds, set its unit)")
        return Unusable("negative_time", "a signal with a negative time") if time_s < 0 else None

    def _admit(self, observation: Observation, now: float, open_logs: int) -> Unusable | None:
        """Make room for the observation's owner and signal, or return why there is none."""
        owner_id = observation.owner_id
        if owner_id not in self._owners:
            if problem := bad_ids([owner_id]).get(owner_id):
                return problem
            # The store limits new ids only once they give samples, so those that never do are limited here.
            if len(self._owners) >= open_logs + self._settings.most_unregistered_cells + _SPARE_OWNERS:
                return too_many_cells(self._settings)
            signals = {signal: column for column, signal in enumerate(_FIRST_SIGNALS)}
            self._owners[owner_id] = _Owner(
                now, signals, SignalJoiner(len(signals), self._settings.reorder_allowance_s)
            )
        signals = self._owners[owner_id].signals
        if observation.signal not in signals:
            if len(signals) >= MOST_CELLS_PER_PACK:
                return Unusable("bad_field", f"a pack may have at most {MOST_CELLS_PER_PACK:,} signals")
            name = observation.signal[1]
            if isinstance(name, str) and (problem := bad_ids([name]).get(name)):
                return problem
            signals[observation.signal] = len(signals)
        return None


def _add_samples(
    columns: Columns, position: int, owner_id: str, owner: _Owner, joined: JoinedSignals, has_total: bool
) -> None:
    """Rows without a current or a voltage are no fault: their signals have not come yet, or are unavailable."""
    cells = owner.columns_of("cell_voltages")
    voltages_v = joined.values[:, list(cells.values()) or [_VOLTAGE]]
    extremes = {
        name: joined.values[:, column]
        for setting, name in EXTREMES.items()
        if (column := owner.signals.get((setting, 1)))
    }
    if not (cells or has_total):
        ends = (extremes.get(EXTREMES[setting], voltages_v[:, 0]) for setting in EXTREME_CELLS)
        between_v = between_cells_v(*ends)[:, None]
        voltages_v = np.where(np.isnan(voltages_v) & (between_v > 0), between_v, voltages_v)
    complete = ~np.isnan(joined.values[:, _CURRENT]) & ~np.isnan(voltages_v).all(axis=1)
    if not complete.any():
        return
    values = joined.values[complete]
    time_s, current_a, soc_percent = (each.tolist() for each in (joined.time_s[complete], *values.T[[_CURRENT, _SOC]]))
    probes_c, volts = values[:, list(owner.columns_of("temperature").values())], voltages_v[complete].ravel().tolist()
    extremes = {name: each[complete] for name, each in extremes.items()}
    if column := owner.signals.get(("power", 1)):
        total_v = (
            total_voltage_v(voltages_v[complete], values[:, _VOLTAGE], len(cells)) if cells else values[:, _VOLTAGE]
        )
        in_watts = values[:, column] == values[:, _CURRENT]  # not a power that is still held from an earlier mapping
        current_a = np.where(in_watts, current_of(current_a, total_v), current_a).tolist()
    if cells:
        places = positions_of_names(tuple(cells))
        columns.add_pack(
            position,
            owner_id,
            places,
            time_s,
            current_a,
            volts,
            probes_c.ravel().tolist(),
            soc_percent,
            _as_lists(extremes),
        )
    else:
        mean_c, extremes = with_probes(probes_c, extremes)
        measured = current_a, volts, mean_c.tolist(), soc_percent
        columns.add_samples(position, owner_id, time_s, *measured, extremes=_as_lists(extremes))


def _as_lists(columns: Mapping[str, Floats]) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in columns.items()}
