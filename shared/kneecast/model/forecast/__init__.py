"""From cells' histories to published forecasts.

`publishing` runs the steps. `cases` finds each cell's health and wear, and `estimates` runs the life model. `present`
adds what has already happened, `status` tells how far the result can be trusted, and `reasons` explains it.
"""
