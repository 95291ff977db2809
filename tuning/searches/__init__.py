"""`DESearchCV` against the clock: held-out loss by processor time, beside other searches."""
