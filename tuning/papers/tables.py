"""The tables of an experiment's stored runs."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from optuna_de.benchmarks import Campaign
from tuning.papers.protocol import Experiment

HERE = Path(__file__).parent
# The published figures that an experiment is set against, and whose column its readings take.
_PUBLISHED = {
    "imde_negative": ("imde_tables_2_3.csv", "imde"),
    "imde_classic": ("imde_tables_2_3.csv", None),
    "imde_readings": ("imde_tables_2_3.csv", "imde"),
    "imde_twice": ("imde_tables_2_3.csv", None),
    "empade_readings": ("empade_table_3.csv", "empade"),
    "cec2014": ("empade_table_3.csv", None),
}
# Whose claims an experiment tests, where that is not its first method's.
_CLAIMANTS = {
    "imde_k": ["k=2"],
    "imde_k_from_best": ["k=2"],
    "de_edm_d_i": ["d_i=0.3"],
    "cec2014": ["mide", "empade", "impede"],
    "cec2017": ["mide", "impede"],
}


def duels(campaign: Campaign, claimant: str) -> pd.DataFrame:
    """Against each other method: rank-sum tests per function, and a sign test of the means."""
    means, rows = campaign.mean_errors(), {}
    for other, signs in campaign.compare(claimant).items():
        tally = Counter(signs)
        lower, higher = (
            (means[claimant] < means[other]).sum(),
            (means[claimant] > means[other]).sum(),
        )
        rows[other] = {
            "wins/ties/losses": f"{tally['+']}/{tally['=']}/{tally['-']}",
            "lower mean": lower,
            "higher mean": higher,
            "sign test p": binomtest(lower, lower + higher).pvalue if lower + higher else 1.0,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def distance_from_paper(ours: pd.Series, paper: pd.DataFrame) -> pd.Series:
    """How many of the paper's deviations our means lie above its own, beyond its rounding."""
    mean = paper["paper_mean"]
    rounding = 0.005 * 10 ** np.floor(np.log10(mean.abs().clip(lower=1e-300)))  # three digits
    gap = ours - mean
    return (np.sign(gap) * (gap.abs() - rounding).clip(lower=0) / paper["paper_std"]).fillna(0)


def _beside_paper(experiment: Experiment, campaign: Campaign) -> dict[str, pd.DataFrame]:
    name, column = _PUBLISHED[experiment.name]
    published, means = pd.read_csv(HERE / name, index_col="problem"), campaign.mean_errors()
    if experiment.suite == "classic":  # IMDE's paper prints values, not errors
        means = means.add([problem.optimum for problem in experiment.problems()], axis=0)
    tables = {}
    for label in campaign.algorithms:
        counterpart = column or label.removesuffix(" with archive")
        paper = published[published["algorithm"] == counterpart].drop(columns="algorithm")
        if len(paper):
            paper = paper.reindex(means.index.str.removesuffix("_separable")).set_axis(means.index)
            deviations = distance_from_paper(means[label], paper)
            title = (
                f"{label} beside the paper: worse on {(deviations > 2).sum()} and better on "
                f"{(deviations < -2).sum()} of {len(paper)}, by over two of its deviations"
            )
            tables[title] = paper.assign(ours=means[label], deviations=deviations)
    return tables


def _tables(experiment: Experiment, campaign: Campaign) -> dict[str, pd.DataFrame]:
    summary = campaign.summary().set_index(["problem", "algorithm"])
    tables = {"Mean errors": campaign.mean_errors()}
    for title, column in (("Median errors", "median"), ("Success rates", "success_rate")):
        tables[title] = summary[column].unstack().loc[campaign.problems, campaign.algorithms]
    if len(campaign.algorithms) > 1:
        ranking = campaign.ranking().drop(columns="wins/ties/losses")
        tables[f"Ranks (Friedman p = {ranking.attrs['friedman_p']:.2g})"] = ranking
        for claimant in _CLAIMANTS.get(experiment.name, campaign.algorithms[:1]):
            if claimant in campaign.algorithms:
                tables[f"{claimant} against each other method"] = duels(campaign, claimant)
    return tables | (_beside_paper(experiment, campaign) if experiment.name in _PUBLISHED else {})


def describe(experiment: Experiment) -> str:
    """The experiment's state, and the tables of those methods that have all their runs."""
    missing = experiment.missing_runs()
    state = f"INCOMPLETE, {missing} runs are missing" if missing else "complete"
    parts = [f"# {experiment.name} ({experiment.runs} runs per function): {state}"]
    if whole := [label for label in experiment.methods if not experiment.missing_runs([label])]:
        for title, table in _tables(experiment, experiment.campaign(whole)).items():
            parts.append(f"{title}\n{table.to_string(float_format='{:.4g}'.format)}")
    return "\n\n".join(parts) + "\n"
