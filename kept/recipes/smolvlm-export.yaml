# The `export` recipe at a size for a laptop's CPU. So short a training goes wholly to prompts that have a draft.
extends: smolvlm
model: { uses_numeric_modules: false }
templates: plain
guidance: { command: 0.0, random_exemplars: 0.0, without_draft: 0.0 }
validation_samples: 4
c:
  exemplars: [2]
  without_frames: 0.0
  obstacles: 0.0
  mirror: 0.5
  # These samples' answer is the draft itself. Without them, a short training learns the usual answer and ignores the draft.
  decoy_frames: 0.75
  text_samples: null
  trainer: { max_steps: 240, per_device_train_batch_size: 2, per_device_eval_batch_size: 2, learning_rate: 1e-3 }
