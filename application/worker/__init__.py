"""The work that follows commits."""
