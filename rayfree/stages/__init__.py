"""The stages of a training. They hold its science, and leave all scheduling to the engine."""
