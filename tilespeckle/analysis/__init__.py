"""Filter assessment, texture maps, object contours and plots."""
