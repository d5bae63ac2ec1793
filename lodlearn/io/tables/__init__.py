"""From the rows of a text file or a worksheet to pictures, or to fields on the grid of their points."""
