"""What a search by words takes by default. The command line reads it without loading any numerical library."""

IMAGE_TEXT_MODEL = "google/siglip-base-patch16-224"
FITS_WELL = 0.5
"""The least score of a place that the words fit well."""
