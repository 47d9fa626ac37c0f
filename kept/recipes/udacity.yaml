# The small model on about ten minutes of one Udacity track. Train it with --stride 0.1.
extends: small
skip: [a, b]
model: { max_acceleration: 30.0 } # a third of this game's recorded paths pass the usual limit of 10
encoder: { trainer: { max_steps: 400 } }
stage: { text_weight: 0, waypoint: 0.0, mirror: 0.3 }
warmup:
  - { frames: 2, exemplars: [0, 1, 2, 2], without_frames: 0.1, trainer: { max_steps: 3000, learning_rate: 7e-4 } }
  - { exemplars: [0, 1, 2, 2], without_frames: 0.1, trainer: { max_steps: 400, learning_rate: 3e-4 } }
c: { without_frames: 0.1, trainer: { max_steps: 150, learning_rate: 1e-4 } }
