"""The service behind `engine.runs`."""
