"""Pictures of results, studies and campaigns. Each function returns a matplotlib `Figure`.

A *source* is a `Result`, a study that one of our samplers ran, or a `Campaign` from `bench`.
A campaign gets a panel per problem, with each algorithm's median and quartiles.
"""

from optuna_de.plots.canvas import colour as colour
from optuna_de.plots.comparisons import (
    box_plots,
    ecdf,
    mean_ranks,
    regret,
    sensitivity,
    success_rates,
)
from optuna_de.plots.traces import (
    closest_neighbour_distance,
    convergence,
    cr_against_gini,
    diversity,
    exploration,
    f_against_diversity,
    gini,
    gini_and_cr,
    population_diversity,
)
from optuna_de.plots.tracked import median_curves as median_curves

__all__ = [
    "box_plots",
    "closest_neighbour_distance",
    "convergence",
    "cr_against_gini",
    "diversity",
    "ecdf",
    "exploration",
    "f_against_diversity",
    "gini",
    "gini_and_cr",
    "mean_ranks",
    "population_diversity",
    "regret",
    "sensitivity",
    "success_rates",
]
