"""The services behind `engine.fields` and `engine.values`."""
