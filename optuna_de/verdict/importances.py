"""How much each parameter mattered, by Optuna's fANOVA.

Optuna's default, PED-ANOVA, compares the best trials with the others. Once a search has converged
they differ only by luck, and an idle parameter can come first.
"""

from __future__ import annotations

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.importance import FanovaImportanceEvaluator, get_param_importances
from optuna.samplers import RandomSampler
from optuna.trial import create_trial

from optuna_de.screening.noise import EARLY_TRIALS
from optuna_de.study.quiet import quiet_study
from optuna_de.verdict.estimates import StudyModel

_TREES, _DEPTH = 12, 7
_CLEAR_OF_NOISE = 2.0  # deviations; a model of pure noise spans up to about 1.6


def importances_of(fitted: StudyModel) -> dict[str, float]:
    """From the largest share down; empty if the values tell too little.

    The evaluator is given genes and not parameters. Those have no gaps, so it can take conditional
    parameters and edited ranges, and pruned trials with the values that their reports predict.
    """
    # The shares would sum to one even if they were all luck.
    if fitted.model is None or np.ptp(fitted.model.means) < _CLEAR_OF_NOISE * fitted.model.noise:
        return {}
    try:
        evaluator = FanovaImportanceEvaluator(n_trees=_TREES, max_depth=_DEPTH, seed=0)
    except ImportError as error:
        raise ImportError("Importances need scikit-learn: pip install scikit-learn") from error
    space, genes = fitted.table.space, fitted.table.genes[fitted.rows]
    ranges: dict[str, BaseDistribution] = {
        name: CategoricalDistribution(np.unique(column).tolist())
        if is_choice
        else FloatDistribution(0, 1)
        for name, column, is_choice in zip(space.names, genes.T, space.categorical, strict=True)
    }
    # Uncapped, the worst trial alone would decide what matters.
    values = fitted.sample.values - fitted.sample.values.min()
    limit = 3 * np.quantile(values[:EARLY_TRIALS], 0.75) or values.max()
    study = quiet_study(RandomSampler(), "minimize")
    study.add_trials(
        create_trial(params=dict(zip(ranges, row, strict=True)), distributions=ranges, value=value)
        for row, value in zip(genes.tolist(), np.minimum(values / limit, 1).tolist(), strict=True)
    )
    shares = get_param_importances(study, evaluator=evaluator)
    return {name: float(shares.get(name, 0)) for name in {**shares, **ranges}}
