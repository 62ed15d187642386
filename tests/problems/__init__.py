"""Random monitoring problems with exact answers, and a judge that holds the product to them.

A family draws a model, draws a truth from its prior, simulates records from that truth, and works out the
exact probability at every assessment. Only `judge` imports the product, and only its public interface.

    draft       what a family writes a problem with, and how its limits get their levels
    catalogue   which family a seed belongs to, and `generate`
    judge       feeds a problem to the product, and compares
    oracles     grids, Kalman filters and the distribution of a demand
    ingredients priors and measurement errors, as the manual defines them
    brute_force a second opinion on the oracles, for their own tests

The families are in `linear`, `conditional`, `wandering`, `inspected` and `built_in`.
"""
