"""Gets a run's content into the store, through outages and from one program to the next."""
