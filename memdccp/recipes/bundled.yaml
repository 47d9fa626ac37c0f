# The model that ships with the package. `make bundled` trains it, on procedural circuits alone.
extends: small
fit_ranges: false
knowledge: { every: 4, drives: 6 }
