"""Summaries that release 0.3 pickled, with its fitted model and without their text."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import optuna

_FIGURES = ("best_trial", "expected_value", "interval", "noise", "at_bounds", "converged")
_PRIVATE = ("_fitted", "_folds", "_names", "_left_out", "_luckiest", "_reason", "importances")


def summary_data(state: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes that the user added, and the summary's own data in format 1."""
    data = {name: state[name] for name in _FIGURES} | {"importances": state.get("importances", {})}
    if "importances" not in state:  # they were computed when first asked for
        with suppress(ImportError):
            data["importances"] = _importances(state["_fitted"], state["_names"])
    trial, (low, high) = data["best_trial"], data["interval"]
    params = (state["_folds"] or trial).params
    setting = ", ".join(f"{name}={value}" for name, value in params.items())
    shares = ", ".join(f"{name} {share:.0%}" for name, share in data["importances"].items())
    ends = ", ".join(f"{name} beyond its {side} bound" for name, side in data["at_bounds"].items())
    outlook = "are unlikely to gain" if data["converged"] else "may still gain"
    expected = f"Expect {data['expected_value']:.6g} (90% interval {low:.6g} to {high:.6g}). "
    lines = {
        "choice": f"Use trial {trial.number}: {setting}.",
        "value": f"{expected if low < high else ''}It scored {trial.value:.6g}.",
        "others": state["_left_out"] and f"Passed over: {state['_left_out']}.",
        "importances": shares and f"What mattered: {shares}.",
        "bounds": ends and f"A wider range is likely to gain: {ends}.",
        "outlook": f"More trials {outlook}: {state['_reason']}.",
    }
    data["lines"] = {topic: line for topic, line in lines.items() if line}
    return {k: v for k, v in state.items() if k not in (*_FIGURES, *_PRIVATE)}, data


def _importances(fitted: Any, names: Mapping[str, str]) -> dict[str, float]:
    """As that release computed them: by fANOVA on the genes, with the worst values capped."""
    if fitted.model is None or np.ptp(fitted.model.means) < 2 * fitted.model.noise:
        return {}
    evaluator = optuna.importance.FanovaImportanceEvaluator(n_trees=12, max_depth=7, seed=0)
    space, genes, kinds = fitted.table.space, fitted.table.genes[fitted.rows], optuna.distributions
    ranges: dict[str, Any] = {
        name: kinds.CategoricalDistribution(np.unique(column).tolist())
        if is_choice
        else kinds.FloatDistribution(0, 1)
        for name, column, is_choice in zip(space.names, genes.T, space.categorical, strict=True)
    }
    gaps = fitted.sample.items[1] - fitted.sample.items[1].min()
    capped = np.minimum(gaps / (3 * np.quantile(gaps[:20], 0.75) or gaps.max()), 1)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler())
    for row, value in zip(genes.tolist(), capped.tolist(), strict=True):
        params = dict(zip(ranges, row, strict=True))
        study.add_trial(optuna.trial.create_trial(params=params, distributions=ranges, value=value))
    found = optuna.importance.get_param_importances(study, evaluator=evaluator)
    shares: dict[str, float] = {}
    for key in found | ranges:
        name = names.get(key, key)
        shares[name] = shares.get(name, 0.0) + float(found.get(key, 0))
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))
