"""Each record's current state, snapshots, claims and indexes."""
