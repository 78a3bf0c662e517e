"""Greenbank and Howey's method (2021): features from time in range, their selection, and the Gaussian process."""
