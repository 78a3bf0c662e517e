"""What the screen does to values whose samples are kept. Samples that it drops are counted as rejected."""

from prometheus_client import Counter

from kneecast_services.runtime.metrics import REGISTRY

FALSE_VALUES = Counter(
    "kneecast_false_values_total",
    "Temperatures, states of health and packs' cell voltages that were left out as implausible",
    registry=REGISTRY,
)
MENDED_CURRENTS = Counter(
    "kneecast_mended_currents_total", "Currents that an unsigned field had wrapped around", registry=REGISTRY
)
