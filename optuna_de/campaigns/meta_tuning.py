"""`meta_tune`: tunes an algorithm's own settings on problems or tuning tasks."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution
from scipy import stats
from tqdm.auto import tqdm

from optuna_de._support.executors import open_executor
from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import stored_settings
from optuna_de.algorithms.registry import check_setting_names, make_algorithm
from optuna_de.campaigns.archive import Archive, run_jobs
from optuna_de.campaigns.campaign import Campaign
from optuna_de.campaigns.folder import DEFAULT_DIRECTORY, open_archive
from optuna_de.campaigns.format_1 import identity_digest
from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.methods import NamedSampler
from optuna_de.campaigns.protocol import Problems, Protocol, listed_problems
from optuna_de.campaigns.scores import log_ratios, rank_gaps, within_rounding
from optuna_de.campaigns.statistics import ALPHA
from optuna_de.campaigns.verdict import NO_RESULT
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_integer
from optuna_de.core.records import autolog_hook
from optuna_de.legacy.digests import digest_0_3 as digest
from optuna_de.problems.tuning_task import SIGNS
from optuna_de.samplers.variants import IMDESampler
from optuna_de.study.quiet import quiet_study

if TYPE_CHECKING:
    from optuna_de.tracking.parent_run import ParentRun
    from optuna_de.tracking.tracker import MLflowTracker

Tunable: TypeAlias = Algorithm[Any] | NamedSampler

MAX_SETTINGS = 10_000
_FEWEST_PAIRS = 10  # in the final check, so that it can reach significance


@dataclass(frozen=True)
class MetaTuning:
    """The outcome of `meta_tune`; `str()` gives its summary.

    Attributes:
        table: A row per setting: the tuned values, `score`, `score_se` (its standard error),
            `success_rate`, and `error/<problem>` (the median). A score is the mean log10 of the
            error over the default's, so -1 is ten times better. Where an optimum is unknown
            the last two give way to `best_value/<task>`, and a score is the chance of losing to
            the default less that of beating it, so -1 always wins. On tuning tasks `regret_ratio`
            says how far from the best value its runs end on average, the default's ending at 1.
        tuned: The names of the tuned settings.
        best: The winner's values for them.
        default: The default's values for them.
        fresh_score: The winner's score on fresh seeds.
        p_value: Of the Wilcoxon signed-rank test on those seeds.
        significant: Whether `p_value` is under 0.05.
        run_id: The parent MLflow run, if it was tracked.
        folder: Holds settings.csv and sensitivity.png, unless `directory` was `None`.
    """

    table: pd.DataFrame
    tuned: list[str]
    best: dict[str, Any]
    default: dict[str, Any]
    fresh_score: float
    p_value: float
    significant: bool
    run_id: str | None
    folder: Path | None = None

    @property
    def score_meaning(self) -> str:
        """What a score is, in words."""
        if "success_rate" in self.table:
            return "mean log10 of the error over the default's"
        return "chance of losing to the default less that of winning"

    def __str__(self) -> str:
        verdict = "better than" if self.fresh_score < 0 else "worse than"
        verdict = (
            f"significantly {verdict}" if self.significant else "not significantly different from"
        )
        check = (
            f"On fresh seeds it is {verdict} the default, {_label(self.default)} "
            f"(score {self.fresh_score:+.2f}, p = {self.p_value:.3g})."
        )
        if self.best == self.default:
            check = "That is the default."
        shown = self.table.filter(
            [*self.tuned, "score", "score_se", "success_rate", "regret_ratio"]
        )
        if "regret_ratio" in self.table:
            winner = self.table.loc[self.table["score"].idxmin()]
            if winner["score"] < 0 and (ratio := winner["regret_ratio"]) > 1:
                check += f"\nBut its mean regret is {ratio:.3g} times the default's."
        for column, medians in self.table.filter(regex="^(best_value|error)/").items():
            if np.isinf(medians).all():
                check += f"\nOn {column.partition('/')[2]}, half the runs or more {NO_RESULT}."
        return (
            f"{shown.to_string(index=False, float_format='{:.3g}'.format)}\n"
            f"A score is the {self.score_meaning}: lower is better.\n"
            f"Best: {_label(self.best)}. {check}"
        )


def _label(settings: Mapping[str, Any]) -> str:
    shown = {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in settings.items()}
    return " ".join(f"{name}={value}" for name, value in shown.items())


def _settings_text(method: Tunable) -> str:
    """Every setting, alike in any process."""
    return repr(stored_settings(method) if isinstance(method, Algorithm) else method.settings())


def _changed(default: Tunable, settings: Mapping[str, Any]) -> Tunable:
    if isinstance(default, NamedSampler):
        return default.changed(settings)
    return make_algorithm(default, **settings)


def _loss(run: RunResult) -> float:
    """A problem's error, or a task's best value with lower as better."""
    loss = SIGNS[run.direction] * run.best_value() if run.direction else run.error
    return math.inf if math.isnan(loss) else loss


def _trimmed(run: RunResult) -> RunResult:
    """The run with only its first result and its last, which is all that scores read."""
    first = [record for record in run.trace[:-1] if math.isfinite(record["best_value"])][:1]
    return replace(run, trace=[*first, run.trace[-1]], packed_improvements=None)


def _bar(score: float, has_errors: bool) -> dict[str, float]:
    """The score as a metric for MLflow's bar chart: positive, and highest for the best setting."""
    return {"times_better": 10**-score} if has_errors else {"win_rate": (1 - score) / 2}


class _Scorer:
    """Runs settings on the same problems and seeds as the default, and keeps a row for each."""

    def __init__(
        self,
        default: Tunable,
        protocol: Protocol,
        executor: Executor | None,
        archive: Archive,
        parent: ParentRun | None,
    ) -> None:
        self.default, self.protocol, self.parent = default, protocol, parent
        self._executor, self._archive = executor, archive
        self._runs: dict[tuple[str, int], list[RunResult]] = {}
        self.rows: list[dict[str, Any]] = []
        # Errors need an optimum. Without one, runs are compared by their order.
        self.has_errors = all(getattr(p, "optimum", None) is not None for p in protocol.problems)

    def runs(self, settings: Mapping[str, Any], protocol: Protocol) -> list[RunResult]:
        """They are labelled by all their settings."""
        algorithm = _changed(self.default, settings)
        key = (_settings_text(algorithm), protocol.seed)
        if key not in self._runs:
            planned = protocol.jobs({key[0]: algorithm})
            stored = self._archive.find(planned, self._executor)
            results = run_jobs(planned, stored, self._executor, self._archive, False, protocol.warn)
            self._runs[key] = [_trimmed(result) for result in results]
        return self._runs[key]

    def losses(self, settings: Mapping[str, Any], protocol: Protocol) -> Floats:
        """A row per problem."""
        losses = [_loss(run) for run in self.runs(settings, protocol)]
        return np.reshape(losses, (len(protocol.problems), -1))

    def regret_ratios(self, tuned: list[str]) -> Floats:
        """Of each row to the default."""
        settings = [{}, *({name: row[name] for name in tuned} for row in self.rows)]
        each = [self.runs(own, self.protocol) for own in settings]
        distinct = {runs[0].algorithm: runs for runs in each}
        ratios = Campaign(list(itertools.chain(*distinct.values()))).regrets()["ratio"]
        return np.array([ratios[runs[0].algorithm] for runs in each[1:]])

    def gaps(self, settings: Mapping[str, Any], protocol: Protocol) -> Floats:
        """How much worse than the default's each run is."""
        own, defaults = self.losses(settings, protocol), self.losses({}, protocol)
        if self.has_errors:
            return log_ratios(own, defaults, protocol.tolerance)
        if not protocol.is_tuning:
            lowest = np.minimum(own, defaults).min(axis=1, keepdims=True)
            own, defaults = np.where(
                within_rounding([own, defaults], lowest), lowest, [own, defaults]
            )
        return rank_gaps(own, defaults)

    def params(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Every setting as it takes effect, on the first problem."""
        one_run = replace(self.protocol, problems=self.protocol.problems[:1], runs=1)
        params = one_run.jobs({"": _changed(self.default, settings)})[0].settings()
        params.pop("revision", None)
        return params

    def score(self, settings: Mapping[str, Any]) -> float:
        losses = self.losses(settings, self.protocol)
        by_seed = self.gaps(settings, self.protocol).mean(axis=0)
        figures = {
            "score": round(float(by_seed.mean()), 12) + 0.0,  # so that equal scores tie
            "score_se": float(stats.sem(by_seed)) if len(by_seed) > 1 else 0.0,
        }
        firsts = self.runs(settings, self.protocol)[:: self.protocol.runs]
        if self.has_errors:
            figures["success_rate"] = float((losses == 0).mean())
        for run, loss in zip(firsts, np.median(losses, axis=1).tolist(), strict=True):
            name, sign = ("best_value", SIGNS[run.direction]) if run.direction else ("error", 1)
            figures[f"{name}/{run.problem}"] = sign * loss
        if (row := {**settings, **figures}) not in self.rows:
            self.rows.append(row)
        if self.parent:
            bar = _bar(figures["score"], self.has_errors)
            self.parent.log_child(_label(settings), self.params(settings), figures | bar)
        return figures["score"]

    def conclusion(self, tuned: list[str]) -> MetaTuning:
        protocol = self.protocol
        settings = self.params({})
        default = {name: settings[name] for name in tuned}
        # Of equal scores the default wins.
        winner = min(self.rows, key=lambda row: (row["score"], not default.items() <= row.items()))
        best = {name: winner[name] for name in tuned}
        runs = max(protocol.runs, math.ceil(_FEWEST_PAIRS / len(protocol.problems)))
        fresh = replace(protocol, seed=protocol.seed + protocol.runs, runs=runs)
        gaps = np.zeros(1) if best == default else self.gaps(best, fresh).ravel()
        p_value = float(stats.wilcoxon(gaps).pvalue) if gaps.any() else 1.0
        score = float(gaps.mean())
        if self.parent:
            self.parent.log_best(best)
            self.parent.log_summary(
                {"best_score": winner["score"], "fresh_score": score, "p_value": p_value}
            )
        run_id = self.parent.run_id if self.parent else None
        table = pd.DataFrame(self.rows)
        if protocol.is_tuning:
            table.insert(len(tuned) + 2, "regret_ratio", self.regret_ratios(tuned))
        return MetaTuning(table, tuned, best, default, score, p_value, p_value < ALPHA, run_id)


def _grid(default: Tunable, sweep: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    axes = {}
    for name, values in sweep.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"sweep[{name!r}] must list the values to try, as in [{values!r}].")
        listed = itertools.islice(values, MAX_SETTINGS + 1)  # it may be huge, or endless
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in listed]
        if len(axes[name]) > MAX_SETTINGS:
            raise ValueError(f"sweep[{name!r}] is over the limit of {MAX_SETTINGS} values.")
        functions = {id(value): value for value in axes[name] if callable(value)}.values()
        if len({_settings_text(_changed(default, {name: each})) for each in functions}) < len(
            functions
        ):
            raise ValueError(
                f"Runs are known by their functions' names, and two in sweep[{name!r}] share one: "
                "define each with a def of its own."
            )
    if not 0 < (count := math.prod(map(len, axes.values()))) <= MAX_SETTINGS:
        raise ValueError(f"The sweep has {count} settings, and must have 1 to {MAX_SETTINGS}.")
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    for settings in grid:
        _changed(default, settings)  # a bad setting shows before anything has run
    return grid


def _search(
    scorer: _Scorer, space: Mapping[str, BaseDistribution], n_trials: int, progress_bar: bool
) -> None:
    study = quiet_study(IMDESampler(seed=scorer.protocol.seed), "minimize")
    refusal = ""
    for _ in tqdm(range(n_trials), unit="setting", disable=not progress_bar):
        trial = study.ask(dict(space))
        try:
            _changed(scorer.default, trial.params)
        except ValueError as error:  # such as a k that this population_size cannot hold
            refusal = str(error)
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, scorer.score(trial.params))
    if not scorer.rows:
        raise ValueError(f"No tried setting of {', '.join(space)} was valid. The last: {refusal}")


def _headline(tuning: MetaTuning, has_errors: bool) -> list[str]:
    """A title that says who won, then by how much and how surely."""
    if tuning.best == tuning.default or tuning.table["score"].min() > 0:
        return [f"The default, {_label(tuning.default)}, wins", "No other setting scored better."]

    def margin(score: float) -> str:
        if has_errors:
            return f"{10**score:.2g} times the default's error"
        return f"the better result in {(1 - score) / 2:.0%} of all pairs of runs"

    finding = (
        "significantly better than" if tuning.fresh_score < 0 else "but on fresh seeds worse than"
    )
    return [
        f"{_label(tuning.best)} wins, "
        f"{finding if tuning.significant else 'but not significantly ahead of'} the default",
        f"It has {margin(tuning.table['score'].min())}, and on fresh seeds "
        f"{margin(tuning.fresh_score)} (p = {tuning.p_value:.2g}).",
        f"The default is {_label(tuning.default)}.",
    ]


def _write(tuning: MetaTuning, folder: Path) -> None:
    from optuna_de import plots  # loads matplotlib
    from optuna_de.campaigns.pages import write_csv

    folder.mkdir(parents=True, exist_ok=True)
    table = tuning.table.assign(**{"compared with": _label(tuning.default)})
    write_csv(table, folder / "settings.csv")
    plots.sensitivity(tuning).savefig(folder / "sensitivity.png", dpi=100)


def meta_tune(
    algorithm: str | Algorithm[Any],
    problems: Problems,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    search: Mapping[str, BaseDistribution] | None = None,
    n_trials: int = 30,
    max_evals: int | None = None,
    runs: int = 10,
    seed: int = 0,
    jobs: int | Executor = 1,
    tolerance: float = 1e-8,
    tracker: MLflowTracker | None = None,
    directory: str | os.PathLike[str] | None = DEFAULT_DIRECTORY,
    progress_bar: bool = True,
    reuse: bool = True,
) -> MetaTuning:
    """Finds an algorithm's best settings, then checks the winner on fresh seeds.

    The arguments from `max_evals` on are those of `bench`; `tracker` logs a run per setting.

    Args:
        algorithm: A variant or its name. As given, it is the default to beat. On tuning tasks
            it means its sampler, and the names of Optuna's samplers work too.
        problems: From `optuna_de.benchmarks.suite`, or each a `Problem` or a `TuningTask`.
        sweep: The values to try for each setting; every combination is run.
        search: Instead of `sweep`, an Optuna distribution per setting for `IMDESampler` to search.
        n_trials: The settings that `search` tries, 30 by default.

    Returns:
        A `MetaTuning`, which prints its summary.

    Example:
        >>> problems = suite("classic", ["sphere"], dim=3)
        >>> quietly = {"directory": None, "progress_bar": False}
        >>> meta_tune("de", problems, sweep={"f": [0.5, 1.9]}, max_evals=2_000, **quietly).best
        {'f': 0.5}
    """
    if bool(sweep) == bool(search):
        raise ValueError("Give either a sweep, such as k=1,2,4, or a search space, but not both.")
    protocol = Protocol(listed_problems(problems), max_evals, runs, seed, tolerance)
    archive = open_archive(directory, reuse)
    default, tuned = protocol.kind.method(algorithm), list(sweep or search or ())
    if isinstance(default, NamedSampler):
        default.check_setting_names(tuned)
    elif isinstance(default, Algorithm):
        check_setting_names(type(default), tuned)
    else:
        raise TypeError('A function has no settings to tune: name an algorithm, such as "imde".')
    check_integer("n_trials", n_trials, 1)
    if not all(isinstance(value, BaseDistribution) for value in (search or {}).values()):
        raise TypeError('search takes Optuna distributions, as in {"k": IntDistribution(1, 10)}.')
    grid = _grid(default, sweep) if sweep else []
    tracker = tracker or autolog_hook.tracker()

    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(jobs, "jobs"))
        folder, parent = archive.directory, None
        stack.callback(archive.announce)
        planned = protocol.jobs({_settings_text(default): default})
        archive.begin_series(digest(sorted({job.key for job in planned})))
        archive.find(planned, executor)
        names = [archive.name_of(job) for job in planned]
        identity = identity_digest(repr([names, grid, search, n_trials]))
        if tracker:
            folder = folder or Path(stack.enter_context(TemporaryDirectory()))
            params = {"algorithm": default.name, "tuned": ",".join(tuned), **protocol.params()}
            name = f"meta-tune {default.name} {','.join(tuned)} {identity[:8]}"
            parent = stack.enter_context(tracker.open_parent_run(name, identity, params))
        stack.enter_context(autolog_hook.paused())
        scorer = _Scorer(default, protocol, executor, archive, parent)
        if search:
            _search(scorer, search, n_trials, progress_bar)
        for settings in tqdm(grid, unit="setting", disable=not (grid and progress_bar)):
            scorer.score(settings)
        tuning = scorer.conclusion(tuned)
        if folder:
            _write(tuning, folder := folder / identity[:8])
        if parent and folder:
            from optuna_de.campaigns import tracked  # loads MLflow

            parent.log_folder(folder)
            bars = pd.DataFrame(_bar(score, scorer.has_errors) for score in tuning.table["score"])
            tracked.log_sweep(parent, tuning, bars, _headline(tuning, scorer.has_errors))
        return replace(tuning, folder=folder if archive.directory else None)
