"""Settings that belong to one kind of cell."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

HORIZON_OF_LIFE = 0.15
"""By default, alerts look ahead by this share of the typical life."""


class CohortSettings(BaseModel):
    """How a cohort's health is defined and modelled. The defaults are meant for every fleet.

    Each keyword is one of the fields, whose descriptions are in `CohortSettings.model_fields`.

    >>> CohortSettings(eol_soh=0.7, reference="initial").eol_soh
    0.7
    >>> CohortSettings.model_fields["eol_soh"].description
    'End of life, as a share of the reference capacity'
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    eol_soh: float = Field(default=0.8, gt=0, lt=1, description="End of life, as a share of the reference capacity")
    reference: Literal["nominal", "initial"] = Field(
        default="nominal", description="The capacity that counts as 100%; `initial` serves where no nominal is known"
    )
    knee_soh: float | None = Field(
        default=None, gt=0, lt=1, description="The level down to which the knee is sought; by default `eol_soh`"
    )
    alert_horizon_s: float | None = Field(
        default=None, gt=0, description="How near a knee counts as imminent; by default 15% of the typical life"
    )
    empty_voltage_v: float | None = Field(
        default=None, description="Where a full discharge ends; by default learnt. Set it if such discharges are missed"
    )
    full_voltage_v: float | None = Field(
        default=None, description="Where a full charge ends; by default learnt from the deepest discharges"
    )
    feature_count: int = Field(default=5, ge=0, le=20, description="How many features the paper's model selects")
    correlation_limit: float = Field(default=0.85, gt=0, le=1, description="The most that two of them may correlate")
