"""The one way to write: from `fire` to the commit."""
