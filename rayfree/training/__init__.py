"""From a store to a model: the plan, the rows, the nets with their losses, and the loop."""
