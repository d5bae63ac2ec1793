"""What the variables of a file, and the axes of each, stand for."""
