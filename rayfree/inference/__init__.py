"""Starting points, optimiser and posterior sampler. They see only the likelihood interface."""
