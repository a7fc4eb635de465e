"""Custom fields: their types, their definitions, and the values that records hold."""
