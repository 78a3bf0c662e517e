"""What the screen remembers of one log: a row of numbers, whose order is part of the checkpoint's format."""

import numpy as np

DATED_LEAD = 0
"""How many more of the log's times were dates than were not."""
LAST_TIME, LAST_VOLTAGE = 1, 2
"""The last voltage that was believed, and its time."""
BELIEVED_VOLTAGES = 3
"""How many voltages have been believed at this level."""
REFUSED_VOLTAGES = 4
"""How many in a row have been refused for lying at another level."""
LAST_CURRENT = 5
"""The last current, as it was sent."""
LOWEST_CURRENT, HIGHEST_CURRENT = 6, 7
"""The range of the currents that were believed, as they were sent."""
WRAP = 8
"""What must be taken from the currents that have wrapped around, or 0 if none have."""
LAST_TEMPERATURE = 9
"""The last ordinary temperature."""

BLANK = np.array([0, np.nan, np.nan, 0, 0, np.nan, 0, 0, 0, np.nan])
