# The small model on about ten minutes of one Udacity track. Train it with --stride 0.1.
extends: small
skip: [a, b]
model: { max_acceleration: 30.0 } # a third of this game's recorded paths pass the usual limit of 10
encoder: { trainer: { max_steps: 200 } }
stage: { text_weight: 0, waypoint: 0.0, mirror: 0.3 }
warmup:
  - { optimizer: muon, frames: 1, exemplars: [0, 1, 2, 2], without_frames: 0.1, trainer: { max_steps: 1500, learning_rate: 2e-3, lr_scheduler_type: linear } }
  - { optimizer: muon, exemplars: [0, 1, 2, 2], without_frames: 0.1, trainer: { max_steps: 200, learning_rate: 5e-4, lr_scheduler_type: linear } }
c: { obstacles: 0.0, without_frames: 0.1, trainer: { max_steps: 60, learning_rate: 1e-4 } }
