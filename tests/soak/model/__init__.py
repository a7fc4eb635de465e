"""The application's types and projections. Each function builds those of one version."""
