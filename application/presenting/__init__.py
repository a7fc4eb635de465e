"""Records, events and lifecycles as plain data, for output."""
