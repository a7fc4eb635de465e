"""Reads of one record, of many, and of projections."""
