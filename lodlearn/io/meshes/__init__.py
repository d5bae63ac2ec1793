"""Files of meshes, with their named groups and their fields, through meshio."""
