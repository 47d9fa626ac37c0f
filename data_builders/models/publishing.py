"""Pushing a model, knowledge base or dataset to the Hub."""
