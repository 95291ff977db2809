"""What a standalone run returns."""

from __future__ import annotations

from scipy.optimize import OptimizeResult

from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record

MAX_RECORDS = 10_000


class Result(OptimizeResult):  # type: ignore[misc]
    """The outcome of a run, as a `scipy.optimize.OptimizeResult`.

    Attributes:
        x: The best point; all NaN while no evaluation has given a number.
        fun: Its value; infinite while no evaluation has given a number.
        violation: Its summed constraint violation, 0 if it is feasible.
        success: Whether `x` is a feasible point.
        message: Why the run ended.
        nfev: The number of evaluations, without the points that `keep_feasible` spared.
        nit: The number of generations after the first population, and of steps of the polish.
        history: A dict of metrics per generation. A run of more than 10,000 generations keeps
            evenly spaced ones, and always the first and the last.
        population: The last population, of shape (N, D).
        population_values: Its values.
    """

    def __repr__(self) -> str:
        shown = ("message", "success", "fun", "x", "violation", "nfev", "nit")
        return repr(OptimizeResult({key: self[key] for key in shown if key in self}))


class CallbackRecord(dict[str, float]):
    """A generation's record, with the attributes that SciPy's callbacks read."""

    __slots__ = ("fun", "nfev", "nit", "x")
    x: Floats
    fun: float
    nfev: int
    nit: int


class History:
    """A run's records in bounded memory: when it is full, every other one goes."""

    def __init__(self, records: list[Record] | None = None, stride: int = 1) -> None:
        self.records = records or []
        self.stride = stride

    def wants(self, generation: int) -> bool:
        return generation % self.stride == 0

    def add(self, record: Record) -> None:
        self.records.append(record)
        if len(self.records) >= MAX_RECORDS:
            self.stride *= 2
            self.records = self.records[::2]
