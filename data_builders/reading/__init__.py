"""From a SOURCE to samples. It stands above the records and the simulator, and chooses between them."""
