"""Where the vision-language model runs: PyTorch or OpenVINO with our caches, or a server."""
