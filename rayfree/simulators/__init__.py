"""Simulators: the reference model with its exact likelihood, and the scintillator tank."""
