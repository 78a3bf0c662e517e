"""A model's card: what it was trained on, and how well it did."""

from pydantic import BaseModel, ConfigDict, Field

from kneecast.units import in_words


class ModelCard(BaseModel):
    """What a model was trained on, what it chose, and how well it did on cells that it held out."""

    model_config = ConfigDict(frozen=True)

    cell_ids: list[str]
    dead_cells: int
    step_s: float
    typical_life_s: float | None
    alert_horizon_s: float | None
    features: list[str] = Field(description="The fade model's inputs in plain terms; none without telemetry")
    score: float | None = Field(description="Median out-of-fold end-of-life error over all of life, in percent")
    coverage: float | None = Field(description="The share of out-of-fold lives inside their 90% intervals")
    notes: list[str] = Field(description="Warnings, and what is missing")
    simulated: bool
    health_error: float | None = Field(
        default=None, description="Median error of health in points, at the check-ups of held-out packs"
    )
    throughput_share: float | None = Field(
        default=None, description="The share of ageing that goes with throughput, not time, at the typical use"
    )
    fade_model_say: float | None = Field(default=None, description="The weight of the paper's model of fade")

    def lines(self) -> list[str]:
        """The card as text to print."""
        kind = "simulated cells" if self.simulated else "cells"
        lines = [f"Trained on {len(self.cell_ids)} {kind}, {self.dead_cells} of them past end of life."]
        if self.typical_life_s and self.alert_horizon_s:
            life, horizon = in_words(self.typical_life_s), in_words(self.alert_horizon_s)
            lines.append(f"Typical life is {life}; a knee within {horizon} counts as imminent.")
        if self.features and self.fade_model_say:
            lines += ["The paper's model of fade works from:", *(f"  {one}" for one in self.features)]
        if self.fade_model_say is not None:
            lines.append(f"Held-out errors give the paper's model of fade a weight of {self.fade_model_say:.0%}.")
        if self.health_error is not None:
            lines.append(f"Packs tested only when new get their health within a median {self.health_error:.1f} points.")
        if self.throughput_share is not None:
            lines.append(f"At the typical use, {self.throughput_share:.0%} of ageing goes with throughput, not time.")
        if self.score is not None:
            lines.append(f"On held-out cells, over all of life, the median end-of-life error is {self.score:.1f}%.")
        if self.coverage is not None:
            lines.append(f"The 90% intervals held {self.coverage:.0%} of those lives.")
        return lines + [f"Note: {note}" for note in self.notes]
