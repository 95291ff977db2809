"""The study behind `algorithm="auto"`: its constants, and its rank beside the CEC winners."""

from tuning import store

RESULTS = store.RESULTS / "auto"
