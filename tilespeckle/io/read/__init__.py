"""From files and catalogues to a lazy Dataset."""
