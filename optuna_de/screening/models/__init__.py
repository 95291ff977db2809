"""Gaussian processes, and what is built on one."""
