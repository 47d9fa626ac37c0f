"""Training: the encoder, a warm-up for models with no pretrained base, and Stages A, B and C."""
