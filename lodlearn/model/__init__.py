"""All that using a trained model needs: the simulator and its checkpoint."""
