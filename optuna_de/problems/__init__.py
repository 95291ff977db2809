"""The suites of benchmark problems."""
