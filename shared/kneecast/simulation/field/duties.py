"""The kinds of cell and of daily work that a simulated fleet can have. They are plausible, and fitted to no product."""

from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats


@dataclass(frozen=True)
class Chemistry:
    """A cell's open-circuit voltage against its state of charge (SOC), from 0 to 1."""

    soc: tuple[float, ...]
    open_circuit_v: tuple[float, ...]
    hysteresis_v: float
    """How much higher the voltage rests after a charge, and lower after a discharge."""
    drop_at_1c_v: float
    """The voltage that a new cell loses at 25 °C under a current that would empty it in an hour."""
    balanced_only_when_full: bool
    """On a flat curve, the voltage shows which cells are ahead only at the top of a charge."""

    def slope_v(self, soc: Floats) -> Floats:
        """The rise of the open-circuit voltage for each unit of SOC."""
        slopes_v: Floats = np.diff(self.open_circuit_v) / np.diff(self.soc)
        return slopes_v[np.searchsorted(self.soc[1:-1], soc)]


CHEMISTRIES = {
    "nmc": Chemistry(
        soc=(0, 0.04, 0.1, 0.2, 0.35, 0.5, 0.6, 0.75, 0.9, 1),
        open_circuit_v=(3.0, 3.35, 3.47, 3.56, 3.63, 3.7, 3.79, 3.93, 4.08, 4.18),
        hysteresis_v=0.002,
        drop_at_1c_v=0.09,
        balanced_only_when_full=False,
    ),
    "lfp": Chemistry(
        soc=(0, 0.03, 0.09, 0.2, 0.32, 0.58, 0.68, 0.94, 0.98, 1),
        open_circuit_v=(2.6, 3.05, 3.2, 3.245, 3.285, 3.295, 3.326, 3.335, 3.36, 3.5),
        hysteresis_v=0.012,
        drop_at_1c_v=0.12,
        balanced_only_when_full=True,
    ),
}


@dataclass(frozen=True)
class Duty:
    """A kind of fleet. Its working day starts with discharge and ends with charge; hours count from that start."""

    chemistry: str
    nominal_capacity_ah: float
    day_starts_h: int
    """The hour of the day, in UTC, at which the working day starts."""
    discharge_hours: tuple[tuple[float, float], ...]
    charge_starts_h: float
    charge_rate: float
    """The charging current, in nominal capacities an hour."""
    daily_depth: float
    """The share of the nominal capacity that an average pack delivers on an average working day."""
    load_roughness: float
    """The spread of the current from one sample to the next, over its mean. Near 1, braking sometimes charges."""
    idle_day_share: float
    full_charge_share: float
    """The share of days on which the charge reaches full."""
    summer_use: float
    """How much more the pack is used at midsummer than on average. It is negative where heating drains it in winter."""
    seasonal_swing_c: float
    calendar_share: float
    """The share of an average pack's ageing that comes from time alone. The rest comes from throughput."""
    sleeping_logger_share: float
    soc_against_nameplate: bool


DUTIES = {
    "buses": Duty(
        chemistry="nmc",
        nominal_capacity_ah=120,
        day_starts_h=5,
        discharge_hours=((0.5, 5.5), (8.5, 13.5)),
        charge_starts_h=16,
        charge_rate=0.3,
        daily_depth=0.5,
        load_roughness=0.9,
        idle_day_share=0.1,
        full_charge_share=0.85,
        summer_use=-0.1,
        seasonal_swing_c=7,
        calendar_share=0.25,
        sleeping_logger_share=0.5,
        soc_against_nameplate=False,
    ),
    "vans": Duty(
        chemistry="nmc",
        nominal_capacity_ah=75,
        day_starts_h=7,
        discharge_hours=((0.5, 3.5), (5, 8)),
        charge_starts_h=11,
        charge_rate=0.15,
        daily_depth=0.35,
        load_roughness=1.1,
        idle_day_share=0.28,
        full_charge_share=0.4,
        summer_use=-0.15,
        seasonal_swing_c=10,
        calendar_share=0.7,
        sleeping_logger_share=1,
        soc_against_nameplate=False,
    ),
    "storage": Duty(
        chemistry="lfp",
        nominal_capacity_ah=230,
        day_starts_h=17,
        discharge_hours=((0.5, 6.5), (12.5, 14.5)),
        charge_starts_h=16,
        charge_rate=0.22,
        daily_depth=0.48,
        load_roughness=0.3,
        idle_day_share=0.03,
        full_charge_share=0.55,
        summer_use=0.3,
        seasonal_swing_c=3,
        calendar_share=0.5,
        sleeping_logger_share=0,
        soc_against_nameplate=True,
    ),
}
