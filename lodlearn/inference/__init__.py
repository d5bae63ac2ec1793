"""What a fit minimises, in plain torch: the misfit of the experiments, its priors, and its posterior."""
