"""The service behind `engine.cards`."""
