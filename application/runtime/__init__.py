"""What reads and writes share: the known types, the settings in force, the open transaction."""
