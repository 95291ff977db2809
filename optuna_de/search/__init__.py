"""Tuning scikit-learn models: `DESearchCV` and the ready model spaces."""

from optuna_de.search.models import model_space

__all__ = ["model_space"]
