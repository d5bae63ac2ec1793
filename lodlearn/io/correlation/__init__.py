"""The exports of image correlation programs: tables of points with their displacements."""
