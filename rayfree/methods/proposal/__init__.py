"""The proposal net: a net that goes from an event's hits straight to a density of its
parameters."""
