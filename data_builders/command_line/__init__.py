"""What the three commands share: running and reporting, options, and the verbs that are the same for all."""
