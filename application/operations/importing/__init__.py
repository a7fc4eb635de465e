"""Brings files in through the ordinary write path."""
