"""Training: the network, then its memory."""
