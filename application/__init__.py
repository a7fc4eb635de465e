"""An event-sourced domain engine."""
