"""From a user's file to typed columns, and on to a fitted pipeline."""
