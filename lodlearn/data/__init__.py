"""The measurements and their checks. Opens no file."""
