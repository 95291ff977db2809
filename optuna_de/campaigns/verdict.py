"""Who won a campaign, by how much and how surely, in words."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from optuna_de.campaigns.statistics import ALPHA, rank_sum

NO_RESULT = "found no value that counts: every evaluation failed, or was pruned or infeasible"
_FINDINGS = {"+": "better than", "=": "not significantly different from", "-": "worse than"}
_FEWEST_RUNS = 4  # with which the rank-sum test can find anything


def winners_ranking(campaign: Any) -> pd.DataFrame:
    """The ranking from its first row's side. Holm's p needs several problems."""
    speed = campaign.ranking(speed=True)["mean_rank"]
    order = campaign.ranking().loc[speed.index].sort_values("mean_rank", kind="stable").index
    ranking = campaign.ranking(order[0]).loc[order]
    if (speed[order] != ranking["mean_rank"]).any():
        ranking["rank_with_speed"] = speed
    if campaign.unit == "trials" and len(ranking) > 1:
        ranking["regret_ratio"] = campaign.regrets(order[0])["ratio"]
    return ranking if len(campaign.problems) > 1 else ranking.drop(columns="holm_p")


def verdict(campaign: Any, ranking: pd.DataFrame) -> list[str]:
    """Lines that say who leads the `winners_ranking`, and how far that can be trusted."""
    cells = {(a, p): campaign.runs_of(a, p) for p in campaign.problems for a in campaign.algorithms}
    lines = []
    if "regret_ratio" in ranking:
        lines.append(
            f"A regret ratio is the mean distance from the best value, over {ranking.index[0]}'s. "
            "Distances under 0.1% of a typical first trial's count alike."
        )
    if len(ranking) > 1:
        lines.append(_lead(campaign, ranking))
        if min(map(len, cells.values())) < _FEWEST_RUNS:
            lines.append(f"Fewer than {_FEWEST_RUNS} runs are too few for that test.")
    if "rank_with_speed" in ranking:
        lines.append(
            "Where several always reach the optimum, rank_with_speed goes by the expected running "
            f"time. Then {_lead(campaign, _by_speed(campaign), speed=True)}"
        )
        lines += filter(None, [rough_times(campaign)])
    for problem in campaign.problems:
        counts = [
            f"{empty} of {a}'s {len(cells[a, problem])}"
            for a in campaign.algorithms
            if (empty := sum(math.isnan(run.best_value()) for run in cells[a, problem]))
        ]
        if counts:
            lines.append(f"On {problem}, {' and '.join(counts)} runs {NO_RESULT}.")
    return lines


def rough_times(campaign: Any) -> str | None:
    if count := sum(bool(run.dim) and run.packed_improvements is None for run in campaign.runs):
        return (
            f"{count} of the runs were stored by an earlier release, and their hitting times are "
            "up to some 4% of their length too late. reuse=False or --no-reuse makes them exact."
        )
    return None


def _by_speed(campaign: Any) -> pd.DataFrame:
    return campaign.ranking(campaign.ranking(speed=True).index[0], speed=True)


def _leaders(ranking: pd.DataFrame) -> list[str]:
    return list(ranking.index[ranking["mean_rank"] == ranking["mean_rank"].iloc[0]])


def _lead(campaign: Any, ranking: pd.DataFrame, speed: bool = False) -> str:
    leaders = _leaders(ranking)
    lead = f"{' and '.join(leaders)} {'share the first rank' if leaders[1:] else 'ranks first'}"
    if len(campaign.problems) > 1:
        lead += f" (Friedman p = {ranking.attrs['friedman_p']:.3g})."
        sides = f"Wins, ties and losses are {leaders[0]}'s against each row, by the rank-sum test"
        return lead if speed else f"{lead} {sides} at 5%."
    # Friedman's test counts problems, so on one its p is the same whatever the runs gave.
    winner, *others = ranking.index
    tests = {other: _test(campaign, winner, other, speed) for other in others}
    findings = [f"{_FINDINGS[t.sign]} {other} (p = {t.p_value:.3g})" for other, t in tests.items()]
    return f"{lead}. By the rank-sum test at 5%, {winner} is {', and '.join(findings)}."


def _test(campaign: Any, own: str, other: str, speed: bool) -> Any:
    sample = campaign.by_speed if speed else campaign.errors
    return rank_sum(sample(own, campaign.problems[0]), sample(other, campaign.problems[0]))


def headline(campaign: Any, ranking: pd.DataFrame) -> list[str]:
    """Of the first two in the `winners_ranking`: a title, then by how much and how surely."""
    if len(ranking) < 2:
        return [f"{ranking.index[0]} ran alone"]
    (winner, second), ranks = ranking.index[:2], ranking["mean_rank"]
    speed = bool(ranks[winner] == ranks[second] and "rank_with_speed" in ranking)
    if speed:
        ranking = campaign.ranking(winner, speed=True)
        ranks = ranking["mean_rank"]
    is_tied = ranks[winner] == ranks[second]
    lead = f"{winner} and {second} tie" if is_tied else f"{winner} wins{' on speed' * speed}"
    who = f"Its mean rank is {ranks[winner]:.2f}, and {second}'s {ranks[second]:.2f} (1 is best)."
    if is_tied:
        who = f"Both have the mean rank {ranks[winner]:.2f} (1 is best)."
    certainty, test = _certainty(campaign, ranking, winner, second, speed)
    title = lead if is_tied else f"{lead}, {certainty}"
    return [title, who, *_margin(campaign, winner, second, speed), test]


def _certainty(
    campaign: Any, ranking: pd.DataFrame, winner: str, second: str, speed: bool
) -> tuple[str, str]:
    """How sure the lead is, and the test that says so."""
    sure, unsure = f"significantly ahead of {second}", f"but not significantly ahead of {second}"
    if (count := len(campaign.problems)) == 1:
        test = _test(campaign, winner, second, speed)
        finding = f"The rank-sum test between them gives p = {test.p_value:.2g}."
        return sure if test.sign == "+" else unsure, finding
    wins, _, losses = map(int, ranking.loc[second, "wins/ties/losses"].split("/"))
    p_value = ranking.loc[second, "holm_p"]
    finding = (
        f"{winner} is significantly better on {wins} of {count} problems and worse on {losses}; "
        f"over all of them, Holm's p is {p_value:.2g}."
    )
    if p_value < ALPHA:
        return sure, finding
    # A test over a few problems finds nothing, however clear each of them is.
    return f"{sure} on {wins} of {count} problems" if wins and not losses else unsure, finding


def _margin(campaign: Any, winner: str, second: str, speed: bool) -> list[str]:
    if campaign.unit == "trials":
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
        own, other = (campaign.printed_mean(a, campaign.problems[0]) for a in (winner, second))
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
