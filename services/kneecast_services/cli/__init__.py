"""The `kneecast` program: one module for each command."""
