# Tunes the bundled model on drives that have no frames. With `base: null` it trains from random weights.
extends: small
base: bundled
skip: [encoder, a, b]
stage: { text_weight: 0, ego_status: 0.0, waypoint: 0.0, smoothness: 0.0, trainer: { per_device_train_batch_size: 64 } }
warmup:
  - { exemplars: [0, 1, 2, 2], trainer: { max_steps: 600, learning_rate: 7e-4 } }
c: { obstacles: 0.0, trainer: { max_steps: 150, learning_rate: 3e-4 } }
