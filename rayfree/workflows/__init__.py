"""The Python twin of each command: checks its input, then drives the engine."""
