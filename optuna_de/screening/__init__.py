"""Screening: a variant breeds many children, and a model picks the one to evaluate."""
