"""Running, storing, comparing and reporting many runs, and meta-tuning."""
