"""Dates for fleets with few or no whole lives of their own.

With no model, `extrapolation` continues each cell's `trend` into many possible `futures`. With a model of other cells,
`adaptation` puts that `lab` on the fleet's own clock. `hand_over` moves to the fleet's own model as its cells die, and
`fleet` chooses among them all. The result is a `Projection`.

A constant here that gives no other reason is empirical. Judge a change to one with `python -m benchmarks.young`.
"""
