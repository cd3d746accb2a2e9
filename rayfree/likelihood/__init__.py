"""The likelihood interface, and the learned likelihood behind it."""
