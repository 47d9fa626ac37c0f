"""Recipes, runs that resume, and the training loop."""
