"""A trained model."""

from collections.abc import Sequence
from dataclasses import dataclass

from kneecast.history import CellHistory
from kneecast.life.habits import Change
from kneecast.messages import Forecast
from kneecast.model import storage
from kneecast.model.card import ModelCard
from kneecast.model.forecast.publishing import forecast_batch
from kneecast.model.parts import Parts
from kneecast.paper.features import Meter, Usage
from kneecast.settings import CohortSettings

_BATCH_CELLS = 256
"""Cells are forecast this many at a time, which bounds the memory of a call."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model of one cohort, as `train` returns it. It never changes, and may be shared between threads.

    Attributes:
        card: What it was trained on, the features that it chose, its held-out error and its warnings.
        settings: The `CohortSettings` that it was trained with, which its forecasts follow.

    This example trains on five simulated cells, stores and loads the model, and forecasts a sixth cell at 15 days old.
    Five lives are too few to vouch for an interval, as the status shows.

    >>> from kneecast import train
    >>> from kneecast.simulation import simulate_fleet
    >>> first, *others = [CellHistory(one.cell, one.readings()) for one in simulate_fleet(6)]
    >>> model = Model.from_bytes(train(others).to_bytes())
    >>> model.card.dead_cells, model.settings.eol_soh
    (5, 0.8)
    >>> [forecast] = model.forecast([first.until(15 * 86_400)])
    >>> forecast.status, forecast.eol.state, round(forecast.soh, 2)
    ('uncalibrated', 'ahead', 0.96)
    """

    parts: Parts

    @property
    def settings(self) -> CohortSettings:
        return self.parts.settings

    @property
    def card(self) -> ModelCard:
        return self.parts.card

    def __repr__(self) -> str:
        return "\n".join(self.card.lines())

    @property
    def meter(self) -> Meter:
        """What reduces a cell's windows to all that this model needs of them: its time in each of some ranges."""
        return self.parts.state_builder.meter

    def forecast(
        self,
        histories: Sequence[CellHistory],
        usages: Sequence[Usage | None] | None = None,
        *,
        version: str | None = None,
        use_factor: float = 1.0,
        warmer_by: float = 0.0,
        soc_limit: float | None = None,
        charge_rate_limit: float | None = None,
    ) -> list[Forecast]:
        """Forecast each cell as of its latest datum. No forecast depends on the other cells that are given.

        Args:
            histories: The cells. Cut one with `until` to see what would have been forecast at an earlier time.
            usages: For each cell, what `meter` counted, which stands in for its windows; or None.
            version: Copied into each forecast's `model_version`.
            use_factor: Forecast as if the cells were used so many times as much from now on, from 0 to 10.
            warmer_by: As if they were so many degrees warmer from now on, or cooler if it is negative.
            soc_limit: As if they were charged only to this state of charge, in percent.
            charge_rate_limit: As if they were charged no faster than this C-rate.

        Returns:
            A `Forecast` for each history, in the same order. A cell that cannot be dated gets one too, with a `status`
                and a `reason` that explain why. `what_if` has the gain from a change of use. The class has an example.
        """
        return self.forecast_under(
            Change(use_factor, warmer_by, soc_limit, charge_rate_limit), histories, usages, version
        )

    def forecast_under(
        self,
        change: Change,
        histories: Sequence[CellHistory],
        usages: Sequence[Usage | None] | None = None,
        version: str | None = None,
    ) -> list[Forecast]:
        """`forecast`, with its change of use as one value."""
        usages = [None] * len(histories) if usages is None else usages
        batches = [slice(start, start + _BATCH_CELLS) for start in range(0, len(histories), _BATCH_CELLS)]
        return [
            forecast
            for batch in batches
            for forecast in forecast_batch(self.parts, histories[batch], usages[batch], version, None, change)
        ]

    def forecast_held_out(self, histories: Sequence[CellHistory]) -> list[Forecast]:
        """Forecast several cuts of one cell's history.

        If it was a training cell, only fits that never saw it are used.
        """
        folds = dict(zip(self.card.cell_ids, self.parts.folds, strict=True))
        return forecast_batch(
            self.parts, histories, [None] * len(histories), None, folds.get(histories[0].cell.cell_id), Change()
        )

    def to_bytes(self) -> bytes:
        """The model in the format of `kneecast models export`. The class has an example."""
        return storage.pack(self.parts)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        """Load a model. Loading runs no code from the data.

        Args:
            data: What `to_bytes` or `kneecast models export` wrote, in this release or an earlier one.

        Raises:
            BadInput: If `data` is not a whole model of a known format.
        """
        return cls(storage.unpack(data))
