"""What operators run: status, check, rebuild, export and restore."""
