"""Failure probabilities from a posterior: rare events, periods and forecasts."""
