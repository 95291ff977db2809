"""Who won a campaign, by how much and how surely: one wording for the terminal and the pages."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from optuna_de._support.wording import counted
from optuna_de.campaigns.comparison import ROUNDING, Comparison
from optuna_de.campaigns.statistics import ALPHA, rank_sum

NO_RESULT = "found no value that counts: every evaluation failed, or was pruned or infeasible"
_FEWEST_RUNS = 4  # with which the rank-sum test can find anything


class Conclusion(NamedTuple):
    """A campaign's outcome.

    Attributes:
        ranking: Best first, and from the side of the best.
        title: Who won, and whether significantly.
        findings: Sentences that say by how much, and by which test.
        notes: Sentences that explain the ranking, or limit it.
    """

    ranking: pd.DataFrame
    title: str
    findings: list[str]
    notes: list[str]


def conclude(campaign: Comparison) -> Conclusion:
    ranking = _ranking(campaign)
    notes = list(_notes(campaign, ranking))
    if len(ranking) < 2:
        return Conclusion(ranking, f"{ranking.index[0]} ran alone", [], notes)
    (winner, second), ranks = ranking.index[:2], ranking["mean_rank"]
    speed = bool(ranks[winner] == ranks[second] and "rank_with_speed" in ranking)
    deciding = campaign.ranking(winner, speed=True) if speed else ranking
    ranks = deciding["mean_rank"]
    certainty, test = _certainty(campaign, deciding, winner, second, speed)
    if ranks[winner] == ranks[second]:
        title = f"{' and '.join(ranks.index[ranks == ranks[winner]])} tie"
        lead = f"They share the mean rank {ranks[winner]:.2f} (1 is best)."
    else:
        title = f"{winner} wins{' on speed' * speed}, {certainty}"
        own, other = ranks[winner], ranks[second]
        lead = f"Its mean rank is {own:.2f}, and {second}'s {other:.2f} (1 is best)."
    findings = [lead, *_margin(campaign, winner, second, speed), test]
    return Conclusion(ranking, title, findings, notes)


def summary_text(campaign: Comparison) -> str:
    """The means, the ranking and the conclusion."""
    ranking, title, findings, notes = conclude(campaign)
    means = campaign.table_of(lambda a, p: _printed_mean(campaign, a, p))[ranking.index]
    return "\n".join(
        [
            f"Mean {campaign.measure} over {counted(campaign.fewest_runs, 'run')}",
            means.rename(index=with_directions(campaign)).to_string(),
            "",
            ranking.rename_axis(columns=None).to_string(float_format="{:.3g}".format),
            *notes,
            "",
            f"{title}.",
            *findings,
        ]
    )


def _ranking(campaign: Comparison) -> pd.DataFrame:
    """By mean rank, and of equals by speed. Holm's p needs several problems."""
    speed = campaign.ranking(speed=True)["mean_rank"]
    order = campaign.ranking().loc[speed.index].sort_values("mean_rank", kind="stable").index
    ranking = campaign.ranking(order[0]).loc[order]
    if (speed[order] != ranking["mean_rank"]).any():
        ranking["rank_with_speed"] = speed
    if campaign.is_tuning and len(ranking) > 1:
        ranking["regret_ratio"] = campaign.regrets(order[0])["ratio"]
    return ranking if len(campaign.problems) > 1 else ranking.drop(columns="holm_p")


def _notes(campaign: Comparison, ranking: pd.DataFrame) -> Iterator[str]:
    winner = ranking.index[0]
    if campaign.unit == "steps":
        steps = max(run.nfev for run in campaign.runs)
        yield f"Each run had up to {steps:,} steps, and only trials that ended within them count."
    if len(ranking) > 1:
        yield f"Wins, ties and losses are {winner}'s against each row, by the rank-sum test at 5%."
        if campaign.fewest_runs < _FEWEST_RUNS:
            yield f"Fewer than {_FEWEST_RUNS} runs are too few for that test."
    if "regret_ratio" in ranking:
        yield (
            f"A regret ratio is the mean distance from the best value, over {winner}'s. "
            "Distances under 0.1% of a typical first trial's count alike."
        )
    if "rank_with_speed" in ranking:
        yield (
            "Where several always reach the optimum, rank_with_speed goes by the expected running "
            "time."
        )
        if caveat := campaign.timing_caveat:
            yield caveat
    for problem in campaign.problems:
        values = {a: campaign.best_values(a, problem) for a in campaign.algorithms}
        counts = [
            f"{empty} of {a}'s {len(own)}"
            for a, own in values.items()
            if (empty := np.isnan(own).sum())
        ]
        if counts:
            yield f"On {problem}, {' and '.join(counts)} runs {NO_RESULT}."


def _certainty(
    campaign: Comparison, ranking: pd.DataFrame, winner: str, second: str, speed: bool
) -> tuple[str, str]:
    """How sure the lead is, and the test that says so."""
    sure, unsure = f"significantly ahead of {second}", f"but not significantly ahead of {second}"
    if (count := len(campaign.problems)) == 1:
        # Friedman's test counts problems, so on one its p is the same whatever the runs gave.
        sample = campaign.by_speed if speed else campaign.errors
        (problem,) = campaign.problems
        test = rank_sum(sample(winner, problem), sample(second, problem))
        finding = f"The rank-sum test between them gives p = {test.p_value:.2g}."
        return sure if test.sign == "+" else unsure, finding
    wins, _, losses = map(int, ranking.loc[second, "wins/ties/losses"].split("/"))
    p_value = ranking.loc[second, "holm_p"]
    finding = (
        f"{winner} is significantly better on {wins} of {count} problems and worse on {losses}; "
        f"over all of them, Holm's p is {p_value:.2g} "
        f"(Friedman p = {ranking.attrs['friedman_p']:.2g})."
    )
    if p_value < ALPHA:
        return sure, finding
    # A test over a few problems finds nothing, however clear each of them is.
    return f"{sure} on {wins} of {count} problems" if wins and not losses else unsure, finding


def _margin(campaign: Comparison, winner: str, second: str, speed: bool) -> list[str]:
    if campaign.is_tuning:
        name, ratio = "regret", campaign.regrets(second)["ratio"][winner]
    elif speed:
        name = "evaluations to the optimum"
        times = campaign.table_of(lambda a, p: campaign.hitting_times(a, p).mean())
        ratio = (
            (times[winner] / times[second])
            .where(np.isfinite(times[[winner, second]]).all(axis=1))
            .median()
        )
    elif campaign.directions and len(campaign.problems) == 1:
        own, other = (_printed_mean(campaign, a, campaign.problems[0]) for a in (winner, second))
        return [f"{winner}'s mean best value is {own}, and {second}'s {other} (lower is better)."]
    else:
        name = "distance from the best found" if campaign.directions else "error"
        units = list(map(campaign.error_unit, campaign.problems))
        errors = campaign.mean_errors().div(units, axis=0).clip(1e-8)
        ratio = np.exp((np.log(errors[winner]) - np.log(errors[second])).mean())
    text = np.format_float_positional(ratio, 3, fractional=False, trim="-")
    shown = text if 1e-4 < ratio < 1e4 else f"{ratio:.1e}"
    is_informative = np.isfinite(ratio) and ratio != 1
    return [f"{winner} has {shown} times the {name} of {second}."] if is_informative else []


def with_directions(campaign: Comparison) -> dict[str, str]:
    """Each problem's name, with its direction if tables show its values."""
    directions = campaign.directions
    return {p: f"{p} ({directions[p]})" if p in directions else p for p in campaign.problems}


def needed_digits(campaign: Comparison, problem: str) -> int:
    """Enough to tell best values apart, which unlike errors share their leading digits."""
    values = np.concatenate([campaign.results(a, problem) for a in campaign.algorithms])
    values = values[np.isfinite(values)]
    spread = np.ptp(values) / (np.abs(values).max() or 1) if len(values) else 0.0
    is_needed = problem in campaign.directions and spread > ROUNDING
    return max(3, 3 - math.floor(math.log10(spread))) if is_needed else 3


def printed_digits(campaign: Comparison, problem: str) -> int:
    return max(6 if problem in campaign.directions else 3, needed_digits(campaign, problem))


def _printed_mean(campaign: Comparison, algorithm: str, problem: str) -> str:
    return f"{campaign.results(algorithm, problem).mean():.{printed_digits(campaign, problem)}g}"
