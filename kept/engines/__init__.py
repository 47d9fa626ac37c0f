"""Where the vision-language model runs: PyTorch, with its caches and CPU kernels."""
