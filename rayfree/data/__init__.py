"""Events, the store that holds many, and the detector."""
