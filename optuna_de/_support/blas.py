"""Keeps the model's linear algebra on one thread."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_blas_lock = threading.RLock()
_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small, and the cores belong to the user's training."""
    with _blas_lock, _thread_pools().limit(limits=1, user_api="blas"):
        yield
