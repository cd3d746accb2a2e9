"""One reader for each outside format.

Each yields events in metres, nanoseconds, GeV and came-from radians.
"""
