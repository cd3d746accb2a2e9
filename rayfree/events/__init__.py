"""A batch of events, and the Zarr store that holds many."""
