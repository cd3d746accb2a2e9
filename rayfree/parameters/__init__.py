"""The hypothesis, and all that knows how its state is laid out: region, prior and local
coordinates."""
