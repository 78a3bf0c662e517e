"""What is wrong with a pack, from how its cells' voltages differ. It needs no model and no test of capacity.

`evidence` sums each window and `periods` adds those sums up. `offsets` explains them, through the pack's own `curve`,
as each cell's charge, capacity and resistance. `causes` says which offsets are faults, and `diagnosis` words them.
"""

from kneecast.findings.diagnosis import Diagnosis, diagnose
from kneecast.findings.offsets import Offsets, fit_offsets

__all__ = ["Diagnosis", "Offsets", "diagnose", "fit_offsets"]
