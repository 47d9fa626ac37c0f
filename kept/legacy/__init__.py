"""Planning with models of format versions 1 to 4, which blend their exemplars in after the model has run."""
