"""What an Optuna study says, as the samplers, pruners, verdicts and tracker all read it."""
