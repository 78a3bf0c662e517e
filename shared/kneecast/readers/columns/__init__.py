"""Which column holds what, in which unit, and with which sign."""
