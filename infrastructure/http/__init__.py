"""Sends one webhook, to a public address or to one that the application allows."""
