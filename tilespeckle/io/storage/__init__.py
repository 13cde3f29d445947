"""Local and remote storage: paths, output directories, locks, open handles and cached blocks."""
