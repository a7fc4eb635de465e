"""Erasure. A subject says how its records change, and `applying` stores that."""
