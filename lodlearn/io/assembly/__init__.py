"""From arranged arrays and settings to the arguments of `Measurements`, on a grid."""
