"""What is particular to each family of vision-language model."""
