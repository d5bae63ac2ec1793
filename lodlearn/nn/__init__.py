"""The learned matrix and the differentiable layer that solves with it."""
