# The model that ships with the package, from random weights and on the simulator alone. `make bundled-kept` runs it.
extends: small
architecture: { text_config: { num_hidden_layers: 3 } }

split: { encoder: [0.0, 0.98], stages: [0.0, 0.98], knowledge: [0.0, 0.01], validation: [0.98, 1.0] }
validation_samples: 512

memory:
  practice: { same_route: 0.85, partial: 0.2, other_drives: 6, by_position: 0.12 }
guidance: { command: 0.15, random_exemplars: 0.03, without_draft: 0.1 }

trainer: { save_steps: 0.1, eval_steps: 0.25, dataloader_num_workers: 1 }
stage:
  exemplars: [0, 1, 2, 2, 2]
  without_frames: 0.12
  decoy_frames: 0.12
  ego_status: 0.1
  waypoint: 0.05
  smoothness: 0.0002
  curvature: 0.0
  text_every: 1

# Most steps go to the cheapest lesson: the present frame, the markers and the head. Then the text, and the older frames.
warmup:
  - optimizer: muon
    frames: 1
    text_samples: 0
    trainer: { max_steps: 8500, per_device_train_batch_size: 64, learning_rate: 2e-3, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.1 }
  - optimizer: muon
    frames: 1
    text_samples: 12
    text_weight: 2.0
    trainer: { max_steps: 6500, per_device_train_batch_size: 48, learning_rate: 1.2e-3, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.1 }
  - optimizer: muon
    text_samples: 12
    text_weight: 2.0
    trainer: { max_steps: 450, learning_rate: 4e-4, lr_scheduler_type: linear }
a: { trainer: { max_steps: 100, learning_rate: 1e-4 } }
b: { text_samples: 8, trainer: { max_steps: 30, learning_rate: 3e-5 } }
# Stage C practises with more memories that mislead, and writes most answers from the exemplars in the prompt alone.
c:
  practice: { same_route: 0.7, partial: 0.15, other_drives: 6, by_position: 0.12 }
  without_draft: 0.6
  obstacles: 0.14
  without_frames: 0.08
  exemplars: [0, 2, 2, 2, 2]
  optimizer: muon
  lora: { r: 32, lora_alpha: 32 }
  text_samples: 14
  text_weight: 2.0
  trainer: { max_steps: 3400, per_device_train_batch_size: 36, learning_rate: 6e-4, lr_scheduler_type: linear, warmup_steps: 0.02 }
