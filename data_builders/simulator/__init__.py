"""A small procedural road world, for the bundled models and closed-loop runs."""
