"""Forecasts of a layout's errors from the Fisher information, and layouts that are optimised on
them."""
