# The model that ships with the package. `make bundled` trains it, on procedural circuits alone.
extends: small
trainer: { max_steps: 2200 }
knowledge: { every: 4, drives: 6 }
