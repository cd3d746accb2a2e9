"""Event reconstruction for any array of photo-sensors, learned from simulation alone."""
