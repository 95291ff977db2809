"""The samplers against their peers, through real Optuna studies."""
