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
  text_samples: null
  trainer: { max_steps: 100, per_device_train_batch_size: 2, per_device_eval_batch_size: 2 }
