"""Joins signals that are logged apart into samples.

A signal is one measured quantity of a cell or pack, such as its current or the voltage of its third cell. An
observation is one value of one signal at one time. Many loggers write each observation by itself, at its own time,
and only when the value has changed. A sample needs all the signals at once, so each value is held until the next
observation of its signal.

Observations that follow each other closely make one sample, so that a sweep over a hundred cell voltages does not
become a hundred samples. Every observation of the current begins a new sample, so that no charge is lost.
"""

from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from kneecast.arrays import Bools, Floats, Records
from kneecast.errors import BadInput
from kneecast.units import DAY_S

CURRENT = 0
"""The number of the current. The caller numbers the other signals as it likes, from 1 up."""
MOST_SIGNALS = 4096
STATE_VERSION = 1

TOGETHER_S = 2.0
"""A logger that polls its sensors in turn gets from one to the next within this time."""
LONGEST_SWEEP_S = 10.0
"""Observations that never pause are cut into samples on a grid of this step."""
LONGEST_FLOW_S = 6 * 3600.0
"""A current other than zero is held for this long. In the field none stays the same for longer: its sensor is dead."""
LONGEST_HOLD_S = 7 * DAY_S
"""Other values are held for this long, since those of a parked battery may not change for days."""
MOST_PENDING = 8192
"""The reorder allowance covers at most this many observations, which bounds the size of the state."""

OBSERVATION = np.dtype([("time_s", "<f8"), ("signal", "<i2"), ("value", "<f8")])


class JoinedSignals(NamedTuple):
    """Samples as a table, with a row for each time and a column for each signal. An unknown value is NaN."""

    time_s: Floats
    values: Floats


class SignalJoiner:
    """Joins the signals of one cell or pack, from the chunks of a file or the messages of a stream.

    Observations may come out of order by up to `allowance_s`. Within that, the samples are the same however the
    observations are split or ordered. Older ones, as when a gateway sends what it has buffered, are joined with each
    other and never with the newer.

    Args:
        signals: How many columns the samples have at least. More are added when higher numbers are observed.
        allowance_s: How long a sample waits for observations that are out of order.

    >>> joiner = SignalJoiner(signals=2)
    >>> joiner.add(time_s=[0, 1, 60, 120], signal=[CURRENT, 1, 1, CURRENT], value=[5, 3.6, 3.7, 0]).values.tolist()
    [[5.0, 3.6], [5.0, 3.7]]
    >>> joiner.flush().values.tolist()
    [[0.0, 3.7]]
    """

    def __init__(self, signals: int = 1, allowance_s: float = 0.0) -> None:
        self._signals, self._allowance_s = signals, allowance_s
        self._live, self._backfill = _Lane(), _Lane()

    @property
    def pending(self) -> int:
        """How many observations wait to become samples."""
        return len(self._live.pending) + len(self._backfill.pending)

    def add(self, time_s: ArrayLike, signal: ArrayLike, value: ArrayLike) -> JoinedSignals:
        """Take observations, and return the samples that are now complete.

        Args:
            time_s: When each was made. Those without a finite time are ignored.
            signal: Each one's signal, as a number below MOST_SIGNALS.
            value: Each one's value. NaN means that the sensor is unavailable, and ends the hold of its last value.
        """
        numbers = np.asarray(signal, np.int64)
        if not ((numbers >= 0) & (numbers < MOST_SIGNALS)).all():
            raise BadInput(f"a cell or pack may have at most {MOST_SIGNALS:,} signals")
        observations = np.empty(len(numbers), OBSERVATION)
        observations["time_s"], observations["signal"], observations["value"] = time_s, numbers, value
        observations = observations[np.isfinite(observations["time_s"])]
        self._signals = max(self._signals, int(numbers.max(initial=0)) + 1)

        is_late = observations["time_s"] < self._live.closed_before_s
        parts = []
        if is_late.any():
            late = observations[is_late]
            if late["time_s"].min() < self._backfill.closed_before_s:  # another backfill begins
                parts.append(self._backfill.close(self._signals))
                self._backfill = _Lane()
            parts.append(self._backfill.advance(late, self._signals, self._allowance_s))
        parts.append(self._live.advance(observations[~is_late], self._signals, self._allowance_s))
        return _concatenated(parts)

    def flush(self) -> JoinedSignals:
        """The samples that still wait, for the end of a file or a stream that has gone quiet. Values stay held."""
        return _concatenated([lane.close(self._signals) for lane in (self._backfill, self._live)])

    def to_bytes(self) -> bytes:
        """The state, for a checkpoint."""
        lanes = [
            (lane.closed_before_s, lane.held.tobytes(), lane.pending.tobytes()) for lane in (self._live, self._backfill)
        ]
        return msgspec.msgpack.encode([STATE_VERSION, self._signals, lanes])

    @classmethod
    def from_bytes(cls, data: bytes, allowance_s: float = 0.0) -> "SignalJoiner":
        """A joiner that goes on from the state that `to_bytes` gave. Raises BadInput if that cannot be read."""
        try:
            version, signals, lanes = msgspec.msgpack.decode(data)
            if version != STATE_VERSION:
                raise ValueError(f"it has version {version}")
            joiner = cls(signals, allowance_s)
            for lane, (closed_before_s, held, pending) in zip((joiner._live, joiner._backfill), lanes, strict=True):
                lane.closed_before_s = closed_before_s
                lane.held, lane.pending = np.frombuffer(held, OBSERVATION), np.frombuffer(pending, OBSERVATION)
        except (ValueError, TypeError) as error:
            raise BadInput(f"the saved state of a cell's signals cannot be read ({error})") from None
        return joiner


class _Lane:
    """Observations that go forward in time."""

    def __init__(self) -> None:
        self.closed_before_s = -np.inf
        """The samples before this time have been given out."""
        self.held: Records = np.empty(0, OBSERVATION)
        """Each signal's last observation in those samples."""
        self.pending: Records = np.empty(0, OBSERVATION)
        """The later observations, in order of time."""

    def advance(self, observations: Records, signals: int, allowance_s: float) -> JoinedSignals:
        pending = np.concatenate([self.pending, observations])
        self.pending = pending = pending.take(np.argsort(pending["time_s"], kind="stable"))
        if not len(pending):
            return self.close(signals)
        time_s = pending["time_s"]
        horizon_s = max(time_s[-1] - allowance_s, time_s[-MOST_PENDING:][0] if len(time_s) > MOST_PENDING else -np.inf)
        begins = _begins_sample(pending)
        # The last sample to begin by the horizon may still grow, and none before it can.
        complete = int(np.flatnonzero(begins & (time_s <= horizon_s)).max(initial=0))
        if len(pending) - complete > 2 * MOST_PENDING:
            return self.close(signals)
        if complete:
            self.closed_before_s = float(time_s[complete])
        return self._give_out(begins[:complete], signals)

    def close(self, signals: int) -> JoinedSignals:
        if len(self.pending):
            self.closed_before_s = float(self.pending["time_s"][-1])
        return self._give_out(_begins_sample(self.pending), signals)

    def _give_out(self, begins: Bools, signals: int) -> JoinedSignals:
        """Turn the first pending observations, one for each of `begins`, into samples."""
        if not len(begins):
            return JoinedSignals(np.empty(0), np.empty((0, signals)))
        known = np.concatenate([self.held, self.pending[: len(begins)]])
        time_s = self.pending["time_s"][: len(begins)][begins]
        sample_of = np.append(np.zeros(len(self.held), np.int64), np.cumsum(begins) - 1)
        latest = np.full((len(time_s), signals), -1)
        np.maximum.at(latest, (sample_of, known["signal"]), np.arange(len(known)))
        latest = np.maximum.accumulate(latest)

        values = np.where(latest >= 0, known["value"][latest], np.nan)
        age_s = time_s[:, None] - known["time_s"][latest]
        flowing = values[:, CURRENT] != 0
        values[flowing & (age_s[:, CURRENT] > LONGEST_FLOW_S), CURRENT] = np.nan
        values[:, 1:][age_s[:, 1:] > LONGEST_HOLD_S] = np.nan
        self.held, self.pending = known[latest[-1][latest[-1] >= 0]], self.pending[len(begins) :].copy()
        return JoinedSignals(time_s, values)


def _begins_sample(observations: Records) -> Bools:
    """For observations in order of time, whether each is the first of a sample."""
    time_s = observations["time_s"]
    earlier_s = np.append(-1e18, time_s)[:-1]
    has_current = np.isin(time_s, time_s[observations["signal"] == CURRENT])
    crosses_grid = time_s // LONGEST_SWEEP_S != earlier_s // LONGEST_SWEEP_S
    begins: Bools = (time_s != earlier_s) & (has_current | crosses_grid | (time_s - earlier_s > TOGETHER_S))
    begins[:1] = True
    return begins


def _concatenated(parts: list[JoinedSignals]) -> JoinedSignals:
    return JoinedSignals(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))
