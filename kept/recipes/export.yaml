# A model for `kept export`. It reads only words and pictures, and learns to write its whole answer, so that
# transformers' `generate`, vLLM or llama.cpp can run it with none of our numeric modules.
model: { uses_numeric_modules: false }
templates: plain
skip: [a, b]
stage: { frames: 1 }
