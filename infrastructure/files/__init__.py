"""Tables as people save them, and exports. `opening.open_table` is the way in to a table."""
