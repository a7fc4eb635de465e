"""Erasure: the one way in which an event can change."""
