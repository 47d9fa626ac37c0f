# The second run of `make bundled`: the model learns to come back to its lane, and to set off.
extends: bundled
warm_up_base: true
skip: [encoder, a, b]
memory: { candidates: 0, practice: null }
stage: { exemplars: [0] }
trainer: { eval_steps: 0.5 }
warmup:
  - optimizer: muon
    frames: 1
    without_frames: 0.2
    decoy_frames: 0.2
    text_weight: 0
    trainer: { max_steps: 2200, per_device_train_batch_size: 64, learning_rate: 8e-4, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.1 }
  - optimizer: muon
    without_frames: 0.2
    decoy_frames: 0.2
    trainer: { max_steps: 200, learning_rate: 2.5e-4, lr_scheduler_type: linear }
c: { exemplars: [0], trainer: { max_steps: 10, learning_rate: 2e-5 } }
