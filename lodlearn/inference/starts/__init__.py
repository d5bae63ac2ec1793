"""The best uniform medium, which a fit starts from and has to beat."""
