"""Loading, saving and pushing models, and the base of their pipelines."""
