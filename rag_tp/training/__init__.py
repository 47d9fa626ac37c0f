"""Training: pretraining the encoders, building the knowledge base, and fine-tuning."""
