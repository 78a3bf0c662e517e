"""A trained model."""

from collections.abc import Sequence
from dataclasses import dataclass

from kneecast.errors import BadInput
from kneecast.features import Usage
from kneecast.history import CellHistory
from kneecast.messages import Forecast
from kneecast.model import storage
from kneecast.model.card import ModelCard
from kneecast.model.forecast.publishing import forecast_batch
from kneecast.model.parts import Parts
from kneecast.settings import CohortSettings
from kneecast.windows import Window

_BATCH_CELLS = 256
_LARGEST_USE_FACTOR = 10


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `train` returns. It never changes, and may be shared between threads."""

    parts: Parts

    @property
    def settings(self) -> CohortSettings:
        return self.parts.settings

    @property
    def card(self) -> ModelCard:
        return self.parts.card

    def __repr__(self) -> str:
        return "\n".join(self.card.lines())

    def usage(self, windows: Sequence[Window], start_s: float, earlier: Usage | None = None) -> Usage:
        """All that this model needs of a cell's windows. `earlier` is the usage of windows before these."""
        return self.parts.reader.meter.count(windows, start_s, earlier)

    def forecast(
        self,
        histories: Sequence[CellHistory],
        usages: Sequence[Usage | None] | None = None,
        *,
        version: str | None = None,
        use_factor: float = 1.0,
    ) -> list[Forecast]:
        """Each cell's forecast as of its latest datum. None depends on the other cells given.

        Args:
            histories: The cells. Cut one with `until` to see what would have been forecast at an earlier time.
            usages: For each cell, the result of `usage`, which stands in for its windows; or None.
            version: Copied into each forecast's `model_version`.
            use_factor: Forecast as if the cells were used so many times as much from now on.
        """
        if not 0 <= use_factor <= _LARGEST_USE_FACTOR:
            raise BadInput(f"the use factor must be from 0 to {_LARGEST_USE_FACTOR}")
        usages = [None] * len(histories) if usages is None else usages
        batches = [slice(start, start + _BATCH_CELLS) for start in range(0, len(histories), _BATCH_CELLS)]
        return [
            forecast
            for batch in batches
            for forecast in forecast_batch(self.parts, histories[batch], usages[batch], version, None, use_factor)
        ]

    def forecast_held_out(self, histories: Sequence[CellHistory]) -> list[Forecast]:
        """Forecasts for states of one cell. If it was a training cell, only the fits that held it out are used."""
        folds = dict(zip(self.card.cell_ids, self.parts.folds, strict=True))
        return forecast_batch(
            self.parts, histories, [None] * len(histories), None, folds.get(histories[0].cell.cell_id)
        )

    def to_bytes(self) -> bytes:
        return storage.pack(self.parts)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        """Raises BadInput if `data` is not a whole model of a known format."""
        parts = storage.unpack(data, Parts)
        try:
            parts.check()
        except (ValueError, IndexError, ZeroDivisionError, FloatingPointError) as error:
            raise BadInput(f"the model is damaged: {str(error)[:200]}") from None
        return cls(parts)
