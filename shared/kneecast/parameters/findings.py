"""The levels at which a cell's offsets are faults. They were chosen on the fleets and cars of docs/results.md.

Charge and capacity are shares of a cell's capacity.
"""

ENDS_BELOW = 0.6
"""A fault ends below this share of the level that raised it."""
SURE = 3.0
"""A fault must be this many standard deviations from nothing."""
FEW = 5
"""Up to this many cells can stand apart from a large pack. More are a general spread."""
APART = 0.6
"""Cells stand apart if no other lies more than this share as far out as the least of them."""

LEAST_RECOVERABLE = 0.04
"""An imbalance is worth mending once it hides this much."""
LEAST_CAPACITY_LOSS = 0.055
"""A weak cell has this much less capacity than the median cell."""
LEAST_SINKING, SINKING_PER_SPREAD = 0.01, 0.3
"""A leak must have lost this much SOC, and this share of the highest cell's lead, which shows how far others wander."""
DRIFT_PER_WEEK, GROWTH_PER_WEEK = 0.001, 0.02
"""With no balancer, sound cells drift apart by this much SOC in a week, plus this share of their offset so far."""
FURTHEST_DRIFT = 3.0
"""Drift takes no cell more than this many times as far from the median as the next."""
SINKING_PER_CAPACITY = 2.0
"""A cell that loses lithium sinks too. A leak is this many times the capacity that it lost meanwhile."""
LEAST_RESISTANCE_RISE = 0.22
"""A share of the median cell's resistance."""
BUS_BAR, BUS_BAR_AND_DELAY = 0.3, 1.2
"""So much excess is no fault if it has always been there. Some cells are measured with a bus bar, and a BMS reads its
cells in turn, so that its lowest and highest part further under a changing load."""
WEEKS_TO_LEARN_DELAY = 2
"""Of a log of extremes, so many weeks show what has always been there."""
AGEING_PER_WEEK, RESISTANCE_PER_CAPACITY = 0.003, 3.0
"""An excess that creeps up this slowly, or goes with lost capacity in this ratio, is wear rather than a connection."""
RESISTANCE_ERROR_PER_CHARGE = 1.5
"""A cell that is out of balance works at another SOC, and has another resistance there."""
