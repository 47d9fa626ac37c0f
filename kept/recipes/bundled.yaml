# The first run of `make bundled`, which trains the model that ships with the package, on the simulator alone.
extends: small
grow: { vocabulary: false }
guidance: { reasons: false, command: 0.0, random_exemplars: 0.0 }

split: { encoder: [0.0, 0.97], stages: [0.0, 0.97], knowledge: [0.0, 0.008], validation: [0.97, 1.0] }

memory:
  exemplars_in_prompt: false
  practice: { same_route: 0.8, partial: 0.25, other_drives: 30, by_position: 0.25 }

stage: { exemplars: [2], ego_status: 0.1, waypoint: 0.05, smoothness: 0.0002, curvature: 0.0 }

# Most steps go to the cheapest lesson: the present frame, the head and the gate. Then the text, and the older frames.
warmup:
  - optimizer: muon
    frames: 1
    without_frames: 0.2
    decoy_frames: 0.25
    text_weight: 0
    trainer: { max_steps: 8000, per_device_train_batch_size: 64, learning_rate: 2e-3, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.1 }
  - optimizer: muon
    frames: 2
    without_frames: 0.2
    decoy_frames: 0.2
    text_every: 1
    trainer: { max_steps: 400, per_device_train_batch_size: 16, learning_rate: 6e-4, lr_scheduler_type: linear }
  - optimizer: muon
    without_frames: 0.25
    decoy_frames: 0.25
    text_every: 8
    trainer: { max_steps: 500, learning_rate: 4e-4, lr_scheduler_type: linear }
a: { trainer: { max_steps: 100, learning_rate: 2e-4 } }
b: { trainer: { max_steps: 25, learning_rate: 3e-5 } }
c:
  exemplars: [2]
  text_every: 8
  without_frames: 0.15
  decoy_frames: 0.25
  trainer: { max_steps: 400, learning_rate: 2e-4, lr_scheduler_type: linear }
