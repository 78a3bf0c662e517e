"""One likelihood and gradient in GPy. It runs in an environment of its own: see model.py."""

import json
import os
import sys
import time

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import GPy
import numpy as np

rows = np.load(sys.argv[1])
x, (signal, *lengths, noise) = rows["x"], np.exp(rows["theta"])
kernel = GPy.kern.Matern52(x.shape[1], signal, lengths, ARD=True)
model = GPy.models.GPRegression(x, rows["y"][:, None], kernel, noise_var=noise)
start, seconds = model.optimizer_array.copy(), []
for nudge in (4e-3, 3e-3, 2e-3, 1e-3, 0):  # new values each time, as in a search, or GPy would answer from its cache
    began = time.process_time()
    model.optimizer_array = start + nudge
    value, gradient = model.log_likelihood(), model.gradient * model.param_array
    seconds.append(time.process_time() - began)
print(json.dumps({"seconds": min(seconds), "value": float(value), "gradient": gradient.tolist()}))
