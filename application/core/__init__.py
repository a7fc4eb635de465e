"""The parts behind `Engine`."""
