"""What is wrong with a pack, from how its cells' voltages differ. It needs no model and no test of capacity.

`offsets` explains the sums of `measuring.pack_mates`, through the pack's own `curve`, as each cell's charge, capacity
and resistance. `causes` says which offsets are faults, `diagnosis` words them, and `gathering` makes a pack's list.
"""

from kneecast.findings.diagnosis import Diagnosis
from kneecast.findings.gathering import gather
from kneecast.findings.offsets import Offsets, fit_offsets

__all__ = ["Diagnosis", "Offsets", "fit_offsets", "gather"]
