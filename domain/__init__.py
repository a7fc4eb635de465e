"""Pure rules: events, aggregates, lifecycles and the built-in types. No I/O."""
