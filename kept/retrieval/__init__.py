"""Finding similar past drives: keys, the index, and building and searching a knowledge base."""
