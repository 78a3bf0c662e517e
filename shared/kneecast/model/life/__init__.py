"""From a cell's state to its life: the inputs, the regressors, similar cells and the intervals."""
