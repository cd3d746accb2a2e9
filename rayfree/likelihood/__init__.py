"""The likelihood's interface, the learned likelihoods behind it, and the model folder."""
