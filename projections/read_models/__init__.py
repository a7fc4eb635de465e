"""The application's own projections."""
