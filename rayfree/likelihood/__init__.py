"""The interface of every likelihood, and what the learned ones share."""
