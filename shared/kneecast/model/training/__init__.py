"""Fitting a model, measuring its held-out errors, and comparing it with the model that it would replace."""
