"""Where each parameter stands in the state. No other package may import this."""

VERTEX, TIME, DIRECTION, LOG_ENERGY, INELASTICITY, FIRST_EXTRA = slice(0, 3), 3, slice(4, 7), 7, 8, 9
