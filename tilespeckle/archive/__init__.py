"""Recipes, and runs that keep an archive of stores up to date."""
