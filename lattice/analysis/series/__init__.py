"""Analyses of time series and of event times."""
