"""What a search needs only with a `storage`: resuming, sharing, and learning from stored ones."""
