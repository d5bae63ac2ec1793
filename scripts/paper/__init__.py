"""Every figure of the paper, and a comparison with other methods."""
