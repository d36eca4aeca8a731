"""Fitting parameters to traces and to statistics."""
