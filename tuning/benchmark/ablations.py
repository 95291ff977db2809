"""`IMDESampler` with one setting changed."""

from __future__ import annotations

from functools import partial

from optuna_de import DEEDMSampler, IMDESampler

ABLATIONS = {
    "imde-k1": partial(IMDESampler, k=1),
    "de-edm-near": partial(DEEDMSampler, d_i=0),
    "imde-late-start": partial(IMDESampler, n_startup_trials=10),
}
