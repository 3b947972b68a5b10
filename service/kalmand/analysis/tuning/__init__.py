"""Fitting a profile's noise levels and model parameters to a recording."""

from kalmand.analysis.tuning.tuning import METHODS, Tuning, tune

__all__ = ["METHODS", "Tuning", "tune"]
