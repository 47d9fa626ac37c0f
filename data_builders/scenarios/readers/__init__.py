"""One file for each format of recorded scenario."""
