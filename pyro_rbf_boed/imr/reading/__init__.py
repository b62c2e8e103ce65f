"""Read laboratories' files of bubble radii into traces in SI units."""
