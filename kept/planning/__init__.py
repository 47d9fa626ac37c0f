"""The steps from a clip to a plan: retrieve, prompt, model and check."""
