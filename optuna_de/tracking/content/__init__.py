"""What a run holds, as plain data that is built from a study, a search or a standalone run."""
