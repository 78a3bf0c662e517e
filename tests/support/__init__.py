"""Helpers for tests and benchmarks: real servers, and the `kneecast` program as a process."""

from tests.support.processes import free_port, require_program, run_kneecast, wait_until

__all__ = ["free_port", "require_program", "run_kneecast", "wait_until"]
