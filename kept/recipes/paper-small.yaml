# The paper's setting on a small model from random weights, to try `kept reproduce` on a CPU in a few minutes.
extends: small
model: { history_step_seconds: 1.0 }
split: { encoder: [0.0, 0.75], stages: [0.0, 0.75], knowledge: [0.0, 0.75], validation: [0.75, 1.0] }
validation_samples: 16
index: { clusters: 10, probes: 1, ef: 50 }
memory: { keys: encoder, candidates: 0 }
guidance: { reasons: false, command: 0.0, random_exemplars: 0.0, without_draft: 0.0 }
trainer: { eval_steps: 0.99 }
encoder:
  model: { motion_weight: 0.0 }
  hard_negatives: 4
  trainer: { max_steps: 4, per_device_train_batch_size: 4, per_device_eval_batch_size: 4 }
stage: { waypoint: 1.0, text_every: 1, trainer: { per_device_train_batch_size: 8 } }
warmup: [{ optimizer: muon, exemplars: [0, 1, 2], without_frames: 0.1, trainer: { max_steps: 200, learning_rate: 1e-3 } }]
a: { trainer: { max_steps: 10 } }
b: { trainer: { max_steps: 10 } }
c: { exemplars: [0], without_frames: 0.0, obstacles: 0.0, trainer: { max_steps: 10 } }
