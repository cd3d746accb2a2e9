"""All that a model folder holds: the weights, and the records that say how to use them."""
