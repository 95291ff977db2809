"""The study behind `algorithm="auto"`: its constants, and its rank beside the CEC winners."""

from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results" / "auto"
