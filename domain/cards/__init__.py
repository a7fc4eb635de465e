"""Cards: their names, their events, and the stages of an act."""
