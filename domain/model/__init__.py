"""What every type is made of: events, aggregates, lifecycles, guards, scopes and time."""
