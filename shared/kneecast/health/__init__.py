"""A cell's state of health: its capacity as a share of a reference capacity, so that 1 means as new.

`assessment` is the place to start reading. It takes one cell's `inputs`, and goes one of two ways:

- `curve` cleans frequent capacity readings into a curve of health against age. `knees` and `observation` read the knee
  and the end of life from such a curve.
- Otherwise `sources` turns all that is known of the cell's pack into measurements, with the help of `blocks`, `shape`,
  `plateaus`, `lag`, `cohort` and `mates`. `filter` weighs them, from the `starts` that the pack may have had and with
  the values in `parameters`, and `pack` says what it made of each.

docs/method.md has the equations, and CONTRIBUTING.md says how to add a source. Errors are standard deviations of
health, in which 0.01 is one *point*.
"""
