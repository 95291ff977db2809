"""Optuna pruners: one for learning curves, and one for folds."""
