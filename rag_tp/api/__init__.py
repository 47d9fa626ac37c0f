"""The public functions, one for each command. torch is imported only by those that need it, when they do."""
