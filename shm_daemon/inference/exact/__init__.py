"""The filter that approximates nothing: particles, each with a Kalman filter, over the whole history."""
