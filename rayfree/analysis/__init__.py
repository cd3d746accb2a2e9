"""Resolutions, coverage and checks of a model: numbers, with no figures."""
