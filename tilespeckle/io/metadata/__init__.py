"""What names, attributes and coordinates say: bands, dates, units, grids and provenance."""
