"""From a resistivity survey, as an instrument or its program saved it, to `Measurements`."""
