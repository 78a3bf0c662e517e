"""The work on one partition that a worker holds: counting telemetry, storing records, and checkpointing."""
