"""From cells' histories to published forecasts.

`publishing` runs the steps. `cases` finds each cell's health. In the field, `field` then reads its dates from its
pack's draws; otherwise `estimates` runs the regressors. `ahead` words either as fields of the message, `present`
adds what has already happened, `status` tells how far the result can be trusted, and `reasons` explains it.
"""
