"""The Gaussian process: its kernel, its fitted mean, and a scikit-learn estimator made of the two."""
