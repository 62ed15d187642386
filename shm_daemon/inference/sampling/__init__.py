"""Sequential Monte Carlo: carries particles to any density that can be evaluated."""
