"""A Merkle tree over the log, and what can be checked against it with no database."""
