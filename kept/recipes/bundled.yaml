# The model that ships with the package. `make bundled` trains it, on the simulator alone.
extends: small

split: { encoder: [0.0, 0.95], stages: [0.0, 0.95], knowledge: [0.0, 0.025], validation: [0.95, 1.0] }

encoder:
  trainer: { max_steps: 150 }

# Most steps go to the cheapest lesson: the present frame and the head. Then come the text, and the older frames.
warmup:
  - optimizer: muon
    frames: 1
    exemplars: [0, 1, 2, 2]
    without_frames: 0.1
    text_weight: 0
    trainer: { max_steps: 5500, per_device_train_batch_size: 48, learning_rate: 2e-3, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.1 }
  - optimizer: muon
    frames: 2
    exemplars: [0, 1, 2, 2]
    without_frames: 0.1
    text_every: 1
    trainer: { max_steps: 600, per_device_train_batch_size: 16, learning_rate: 8e-4, lr_scheduler_type: linear }
  - optimizer: muon
    exemplars: [0, 1, 2, 2]
    without_frames: 0.1
    text_every: 6
    trainer: { max_steps: 600, learning_rate: 5e-4, lr_scheduler_type: linear }
a: { trainer: { max_steps: 200, learning_rate: 2e-4 } }
b: { trainer: { max_steps: 50, learning_rate: 3e-5 } }
c: { text_every: 8, without_frames: 0.05, trainer: { max_steps: 500, learning_rate: 3e-4, lr_scheduler_type: linear } }
