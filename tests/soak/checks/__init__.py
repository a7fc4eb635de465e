"""What must hold after a soak. Each check yields its problems."""
