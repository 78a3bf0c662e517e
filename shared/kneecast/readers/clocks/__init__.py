"""From the dates and times that a file gives to one rising clock for each cell."""
