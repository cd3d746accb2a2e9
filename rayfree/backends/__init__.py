"""Sums of a function over rows, with their derivatives: by the compiled kernel, or by torch."""
