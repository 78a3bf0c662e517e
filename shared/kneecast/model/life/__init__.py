"""From what is known of a cell to its life, learnt from training cells that reached end of life.

A *life* is a cell's age at end of life, and its *stage* is the share of that life which it has spent. Read in this
order:

1. `inputs` and `state` describe a cell at one age by a row of numbers, which is called its *state*.
2. `regressors` map a state to a life. In the field, `usual_life` steadies that, and `clock` lets use count as age.
3. `similar_cells` finds the training cells that were once in a like state. Their later curves shape the trajectory.
4. `predictor` joins these into a point forecast, and `intervals` puts an interval around it.

Where a constant here is called *tuned*, its value was found by trial on the laboratory fleets and has no derivation.
Judge a change to one with `kneecast evaluate`.
"""
