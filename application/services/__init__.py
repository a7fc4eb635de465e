"""One service for each built-in aggregate, and for the outbox."""
