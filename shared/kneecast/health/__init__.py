"""A cell's state of health: its capacity as a share of a reference capacity, so that 1 means as new.

- `curve` cleans capacity readings into a curve of health against age. `knees` and `observation` read the knee and the
  end of life from such a curve.
- Where readings are rare, `indicators` gives what ordinary use shows, such as resistance. The estimators in `from_bms`
  and `from_cohort` turn those into estimates of health, and `fusion` makes one of several.
- `assessment` takes one cell's `inputs` and chooses among all these. It is the place to start reading.

docs/architecture.md says how to add an estimator.

Errors are standard deviations of health, in which 0.01 is one *point*. A constant that gives no other reason is
empirical: judge a change to one with `kneecast evaluate`.
"""
