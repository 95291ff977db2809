"""`meta_tune`: tunes an algorithm's own settings on problems or tuning tasks."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import optuna
import pandas as pd
from optuna.distributions import BaseDistribution
from optuna.pruners import BasePruner
from scipy import stats
from tqdm.auto import tqdm

from optuna_de._support.executors import Workers, open_executor
from optuna_de._support.identity import digest
from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import stored_settings
from optuna_de.algorithms.registry import check_setting_names, make_algorithm
from optuna_de.campaigns.comparison import Comparison
from optuna_de.campaigns.job import Job, RunResult
from optuna_de.campaigns.methods import NamedSampler, shows_address
from optuna_de.campaigns.protocol import Problems, Protocol
from optuna_de.campaigns.report.words import NO_RESULT
from optuna_de.campaigns.runs.runner import Runner, identity_of
from optuna_de.campaigns.runs.store import DEFAULT_DIRECTORY, Store
from optuna_de.campaigns.statistics import ALPHA
from optuna_de.core.arrays import Floats
from optuna_de.core.checks import check_integer
from optuna_de.core.records import autolog_hook
from optuna_de.legacy.campaigns import meta_tuning_state
from optuna_de.samplers.variants import IMDESampler
from optuna_de.study.quiet import quiet_study

if TYPE_CHECKING:
    from optuna_de.tracking.runs.parent import ParentRun
    from optuna_de.tracking.tracker import MLflowTracker

Tunable: TypeAlias = Algorithm[Any] | NamedSampler

_MAX_SETTINGS = 10_000
_DECADES = 3.0  # no run counts as more than this many powers of ten better or worse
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
        best: The values to use. They are the default's, unless `best_swept` is significantly
            better on fresh seeds.
        best_swept: The values with the lowest score in the `table`.
        default: The default's values.
        fresh_score: The score of `best_swept` on fresh seeds.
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
    best_swept: dict[str, Any] = field(kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(meta_tuning_state(state))

    @property
    def score_meaning(self) -> str:
        """What a score is, in words."""
        if "success_rate" in self.table:
            return "mean log10 of the error over the default's"
        return "chance of losing to the default less that of winning"

    def conclusion(self) -> list[str]:
        """Who won, then by how much and how surely; not part of the public interface."""
        winner, default = _label(self.best_swept), _label(self.default)
        row = self.table.loc[self.table["score"].idxmin()]
        if winner == default:
            lines = [f"The default, {default}, wins", "No other setting scored better."]
        else:
            title = f"The default, {default}, stays"
            finding = "significantly worse" if self.significant else "not significantly better"
            if self.significant and self.fresh_score < 0:
                title = f"{winner} wins, significantly better than the default, {default}"
                finding = "significantly better"
            lines = [
                title,
                f"The best swept setting is {winner}, with {self._margin(row['score'])}.",
                f"On fresh seeds it has {self._margin(self.fresh_score)}, and is {finding} "
                f"(p = {self.p_value:.2g}).",
            ]
        if row["score"] < 0 and (ratio := row.get("regret_ratio", 1)) > 1:
            lines.append(f"Its mean regret, though, is {ratio:.3g} times the default's.")
        for column, medians in self.table.filter(regex="^(best_value|error)/").items():
            if np.isinf(medians).all():
                lines.append(f"On {column.partition('/')[2]}, half the runs or more {NO_RESULT}.")
        return lines

    def _margin(self, score: float) -> str:
        if "success_rate" in self.table:
            return f"{10**score:.2g} times the default's error"
        return f"the better result in {(1 - score) / 2:.0%} of all pairs of runs"

    def __str__(self) -> str:
        columns = [*self.tuned, "score", "score_se", "success_rate", "regret_ratio"]
        table = self.table.filter(columns).to_string(index=False, float_format="{:.3g}".format)
        title, *lines = self.conclusion()
        meaning = f"A score is the {self.score_meaning}: lower is better."
        return "\n".join([table, meaning, "", f"{title}.", *lines])


def _label(settings: Mapping[str, Any]) -> str:
    shown = {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in settings.items()}
    return " ".join(f"{name}={getattr(v, '__name__', v)}" for name, v in shown.items())


def _settings_text(method: Tunable) -> str:
    """Every setting, alike in any process."""
    settings = stored_settings(method) if isinstance(method, Algorithm) else method.settings()
    return repr({name: digest(v) if shows_address(v) else v for name, v in settings.items()})


def _changed(default: Tunable, settings: Mapping[str, Any]) -> Tunable:
    if isinstance(default, NamedSampler):
        return default.changed(settings)
    return make_algorithm(default, **settings)


def _is_same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """`==` on arrays has no single answer."""
    return all(np.array_equal(one[name], other[name]) for name in one)


def _trimmed(run: RunResult) -> RunResult:
    """The run with only its first result and its last, which is all that scores read."""
    first = [record for record in run.trace[:-1] if math.isfinite(record["best_value"])][:1]
    return replace(run, trace=[*first, run.trace[-1]], packed_improvements=None)


def _bar(score: float, has_errors: bool) -> dict[str, float]:
    """The score as a metric for MLflow's bar chart: positive, and highest for the best setting."""
    return {"times_better": 10**-score} if has_errors else {"win_rate": (1 - score) / 2}


class _Sweep:
    """A campaign whose labels are settings. It keeps a row of figures for each that it scores."""

    def __init__(self, default: Tunable, protocol: Protocol, runner: Runner) -> None:
        self.default, self.protocol, self._runner = default, protocol, runner
        self.parent: ParentRun | None = None
        self.rows: list[dict[str, Any]] = []
        self._runs: dict[tuple[str, range | None], list[RunResult]] = {}
        # Errors need an optimum. Without one, runs are compared by their order.
        self.has_errors = all(getattr(p, "optimum", None) is not None for p in protocol.problems)

    def jobs(self, settings: Mapping[str, Any], seeds: range | None = None) -> list[Job]:
        method = _changed(self.default, settings)
        return self.protocol.jobs({_settings_text(method): method}, seeds)

    def _runs_of(self, settings: Mapping[str, Any], seeds: range | None = None) -> list[RunResult]:
        key = _settings_text(_changed(self.default, settings)), seeds
        if key not in self._runs:
            self._runs[key] = list(map(_trimmed, self._runner.run(self.jobs(settings, seeds))))
        return self._runs[key]

    def _pair(self, settings: Mapping[str, Any], seeds: range | None = None) -> Comparison:
        sides = {"default": self._runs_of({}, seeds), "own": self._runs_of(settings, seeds)}
        return Comparison([replace(run, algorithm=side) for side in sides for run in sides[side]])

    def _gaps(self, pair: Comparison) -> Floats:
        """How much worse each run is than the default's on the same seed, in a row per problem."""
        errors = [[pair.errors(side, p) for p in pair.problems] for side in pair.algorithms]
        defaults, own = np.array(errors)
        if self.has_errors:
            logs = np.log10(np.clip([own, defaults], max(self.protocol.tolerance, 1e-300), 1e300))
            return np.asarray(np.clip(logs[0] - logs[1], -_DECADES, _DECADES))
        # In ranks, scaled so that a row's mean is Cliff's delta.
        ranks = np.hsplit(stats.rankdata(np.hstack([own, defaults]), axis=1), 2)
        return np.asarray((ranks[0] - ranks[1]) / own.shape[1])

    def score(self, settings: Mapping[str, Any]) -> float:
        pair = self._pair(settings)
        by_seed = self._gaps(pair).mean(axis=0)
        figures = {
            "score": round(float(by_seed.mean()), 12) + 0.0,  # so that equal scores tie
            "score_se": float(stats.sem(by_seed)) if len(by_seed) > 1 else 0.0,
        }
        if self.has_errors:
            is_solved = [run.error == 0 for run in self._runs_of(settings)]
            figures["success_rate"] = float(np.mean(is_solved))
        for problem in pair.problems:
            name = "best_value" if problem in pair.directions else "error"
            figures[f"{name}/{problem}"] = pair.described("own", problem)["median"]
        if (row := {**settings, **figures}) not in self.rows:
            self.rows.append(row)
        if self.parent:
            params = self.jobs(settings, range(1))[0].settings()
            params.pop("revision", None)
            bar = _bar(figures["score"], self.has_errors)
            self.parent.log_child(_label(settings), params, figures | bar)
        return figures["score"]

    def outcome(self, tuned: list[str]) -> MetaTuning:
        """The best of many scores is partly chance, so its setting runs again on fresh seeds."""
        protocol, default = self.protocol, self._default_values(tuned)
        tried = [{name: row[name] for name in tuned} for row in self.rows]
        # Of equal scores the default wins.
        ranks = [
            (row["score"], not _is_same(settings, default))
            for row, settings in zip(self.rows, tried, strict=True)
        ]
        winner, (_, differs) = tried[ranks.index(min(ranks))], min(ranks)
        first = protocol.seed + protocol.runs
        count = max(protocol.runs, math.ceil(_FEWEST_PAIRS / len(protocol.problems)))
        seeds = range(first, first + count)
        gaps = self._gaps(self._pair(winner, seeds)).ravel() if differs else np.zeros(1)
        fresh_score = float(gaps.mean())
        # Twice the one-sided p, on the side of the mean: the ranks may lean the other way.
        side = "less" if fresh_score < 0 else "greater"
        one_sided = stats.wilcoxon(gaps, alternative=side).pvalue if gaps.any() else 1.0
        p_value = min(2 * float(one_sided), 1.0)
        table = pd.DataFrame(self.rows)
        if protocol.is_tuning:
            table.insert(len(tuned) + 2, "regret_ratio", self._regret_ratios(tried))
        return MetaTuning(
            table=table,
            tuned=tuned,
            best=winner if p_value < ALPHA and fresh_score < 0 else default,
            best_swept=winner,
            default=default,
            fresh_score=fresh_score,
            p_value=p_value,
            significant=p_value < ALPHA,
            run_id=self.parent.delivery.run_id if self.parent else None,
        )

    def _default_values(self, tuned: list[str]) -> dict[str, Any]:
        """As they take effect. A size that differs between the problems stays `None`."""
        default = self.default
        if isinstance(default, NamedSampler):
            planned = default.plan.algorithm.settings() if default.plan else {}
            values = default.settings() | planned
        else:
            dims = [problem.dim for problem in self.protocol.problems]
            has_one_size = len(set(map(default.size, dims))) == 1
            values = (default.resolved(dims[0]) if has_one_size else default).settings()
        return {name: values[name] for name in tuned}

    def _regret_ratios(self, tried: list[dict[str, Any]]) -> list[float]:
        each = [self._runs_of(settings) for settings in [{}, *tried]]
        distinct = {runs[0].algorithm: runs for runs in each}
        ratios = Comparison(list(itertools.chain(*distinct.values()))).regrets()["ratio"]
        return [ratios[runs[0].algorithm] for runs in each[1:]]


def _grid(default: Tunable, sweep: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    axes = {}
    for name, values in sweep.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"sweep[{name!r}] must list the values to try, as in [{values!r}].")
        listed = itertools.islice(values, _MAX_SETTINGS + 1)  # it may be huge, or endless
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in listed]
        if len(axes[name]) > _MAX_SETTINGS:
            raise ValueError(f"sweep[{name!r}] is over the limit of {_MAX_SETTINGS} values.")
        named = {id(v): v for v in axes[name] if callable(v) or shows_address(v)}.values()
        if len({_settings_text(_changed(default, {name: each})) for each in named}) < len(named):
            raise ValueError(
                f"Runs know functions and studies by their names, and two in sweep[{name!r}] share "
                "one: give each a def of its own, or a study_name."
            )
    if not 0 < (count := math.prod(map(len, axes.values()))) <= _MAX_SETTINGS:
        raise ValueError(f"The sweep has {count} settings, and must have 1 to {_MAX_SETTINGS}.")
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    for settings in grid:
        _changed(default, settings)  # a bad setting shows before anything has run
    return grid


def _search(
    sweep: _Sweep, space: Mapping[str, BaseDistribution], n_trials: int, progress_bar: bool
) -> None:
    study = quiet_study(IMDESampler(seed=sweep.protocol.seed), "minimize")
    refusal = ""
    for _ in tqdm(range(n_trials), unit="setting", disable=not progress_bar):
        trial = study.ask(dict(space))
        try:
            _changed(sweep.default, trial.params)
        except ValueError as error:  # such as a k that this population_size cannot hold
            refusal = str(error)
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
        else:
            study.tell(trial, sweep.score(trial.params))
    if not sweep.rows:
        raise ValueError(f"No tried setting of {', '.join(space)} was valid. The last: {refusal}")


def _files(tuning: MetaTuning) -> dict[str, bytes]:
    from optuna_de.campaigns.report.pages import csv_file  # these load matplotlib
    from optuna_de.plots import canvas, sensitivity

    table = tuning.table.assign(**{"compared with": _label(tuning.default)})
    picture = canvas.as_png(sensitivity(tuning), dpi=100)
    return {"settings.csv": csv_file(table), "sensitivity.png": picture}


def meta_tune(
    algorithm: str | Algorithm[Any],
    problems: Problems,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    search: Mapping[str, BaseDistribution] | None = None,
    n_trials: int = 30,
    max_evals: int | None = None,
    max_steps: int | None = None,
    pruner: BasePruner | None = None,
    runs: int = 10,
    seed: int = 0,
    jobs: Workers = 1,
    tolerance: float = 1e-8,
    tracker: MLflowTracker | None = None,
    directory: str | os.PathLike[str] | None = DEFAULT_DIRECTORY,
    progress_bar: bool = True,
    reuse: bool | None = None,
) -> MetaTuning:
    """Tunes an algorithm's settings. The default stays unless another beats it on fresh seeds.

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
    if isinstance(pruner, Mapping):
        raise TypeError("meta_tune takes one pruner for all settings, not a dict.")
    protocol = Protocol(
        problems=problems,
        max_evals=max_evals,
        max_steps=max_steps,
        pruner=pruner,
        runs=runs,
        seed=seed,
        tolerance=tolerance,
    )
    default, tuned = protocol.as_method(algorithm), list(sweep or search or ())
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

    store, tracker = Store(directory), tracker or autolog_hook.tracker()
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(jobs, "jobs"))
        runner = Runner(store, executor, reuse, is_open_ended=bool(search))
        campaign = _Sweep(default, protocol, runner)
        runner.look_up(job for settings in [{}, *grid] for job in campaign.jobs(settings))
        runner.announce(has_more=True)
        names = [runner.name_of(job) for job in campaign.jobs({})]
        identity = identity_of(repr([names, grid, search, n_trials]))
        if tracker:
            name = f"meta-tune {default.name} {','.join(tuned)} {identity[:8]}"
            params = {"algorithm": default.name, "tuned": ",".join(tuned), **protocol.params()}
            campaign.parent = stack.enter_context(tracker.open_parent_run(name, identity, params))
        with autolog_hook.paused():
            if search:
                _search(campaign, search, n_trials, progress_bar)
            for settings in tqdm(grid, unit="setting", disable=not (grid and progress_bar)):
                campaign.score(settings)
            tuning = campaign.outcome(tuned)
        files = _files(tuning) if store.directory or tracker else {}
        folder = store.add_report(identity, files)
        if campaign.parent:
            from optuna_de.campaigns.report import tracked  # loads matplotlib

            bars = [_bar(score, campaign.has_errors) for score in tuning.table["score"]]
            tracked.log_sweep(campaign.parent, tuning, pd.DataFrame(bars), files)
        return replace(tuning, folder=folder)
