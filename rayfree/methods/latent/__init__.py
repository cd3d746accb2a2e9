"""Latent parameters: a net that says where the particle was, given its light."""
