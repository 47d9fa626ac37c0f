"""One file for each format of recorded drive."""
