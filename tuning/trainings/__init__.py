"""Samplers and pruners on models that are really trained, and on recorded trainings."""
