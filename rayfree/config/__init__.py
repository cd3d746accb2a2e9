"""A job, validated whole before any compute.

Each part of the package owns its own settings class.
"""
