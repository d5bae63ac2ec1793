"""Everything that knows the microstructure: media, the fine-scale solver, synthetic data and LOD."""
