"""What the three model packages share: saved folders, pipelines, recipes and the training loop."""
