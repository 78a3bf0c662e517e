"""What is wrong with a pack, and what the workshop should do about it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

FindingKind = Literal["self_discharge", "high_resistance", "sensor", "low_capacity", "imbalance"]
"""The most urgent first."""
Unit = Literal["%", "%/month", "mOhm", "mV"]


class Finding(BaseModel):
    """One cause of the differences between a pack's cells. It is advice for maintenance, and no safety warning."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    kind: FindingKind
    cell_id: str | None = Field(default=None, description="The cell at fault, or the lowest of a general spread")
    module: int | None = Field(default=None, description="The module at fault, or else that of `cell_id`")
    cells: list[str] = Field(default_factory=list, description="Each cell at fault that has a forecast of its own")
    size: float = Field(description="How large the fault is, in `unit`; for several cells, in the worst")
    unit: Unit = Field(description="A percentage is one of a cell's capacity")
    since_s: float = Field(description="About when it began to show; the start of the log, if it always has")
    evidence: str = Field(description="What the voltages show, in a sentence")
    action: str = Field(description="What the workshop should do")
