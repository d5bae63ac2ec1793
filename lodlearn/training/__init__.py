"""From measurements to a simulator: objective, noise, priors, recipes, Lightning and checkpoints."""
