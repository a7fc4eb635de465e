"""A shop whose orders are in Erstwhile, and whose shipments are Django's own rows."""
