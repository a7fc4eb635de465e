"""Questions about many records, as SQL."""
