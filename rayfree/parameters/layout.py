"""Where each parameter stands in the state. No other package may import this; numba reads this."""

VERTEX = slice(0, 3)
TIME = 3
DIRECTION = slice(4, 7)
LOG_ENERGY = 7
FIRST_SCALAR = 8  # the source's own parameters, then the user's, and then the class
