"""How far the work has come: partitions, imported files, a small site's bus, and the backlog."""
