"""The optimisation problem, its validator, and the parts that the algorithms share."""
