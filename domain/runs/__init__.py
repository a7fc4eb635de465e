"""Operation runs: their events, their policies, and what operators are told."""
