"""A fit that kills its worker ends the search with an error."""

import _thread
import os
import threading

import joblib
import numpy as np
import pytest
from sklearn.base import BaseEstimator

from optuna_de import DESearchCV


class Crashing(BaseEstimator):
    def __init__(self, a=0, home=None):
        self.a, self.home = a, home

    def fit(self, X, y=None):
        if self.a == 1 and os.getpid() != self.home:
            os._exit(1)
        return self

    def score(self, X, y=None):
        return self.a


def test_a_fit_that_keeps_killing_dasks_workers_ends_the_search():
    import dask
    from distributed import Client, KilledWorker

    search = DESearchCV(Crashing(home=os.getpid()), {"a": [0, 1]}, cv=2, n_jobs=-1, batch_size=1)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    hung = threading.Timer(120, _thread.interrupt_main)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        Client(host="127.0.0.1", set_as_default=False, memory_limit=None, **options) as client,
        joblib.parallel_config(backend="dask", client=client),
    ):
        hung.start()
        try:
            with pytest.raises(KilledWorker):
                search.fit(np.zeros((10, 1)))
        finally:
            hung.cancel()
