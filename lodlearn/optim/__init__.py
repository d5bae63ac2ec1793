"""The Gauss–Newton optimizer and its parts."""
