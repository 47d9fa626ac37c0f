# The fourth run of `make bundled`: the model learns to read exemplars and commands, and to write reasons and answers.
extends: bundled-gate
warm_up_base: true
grow: { layers: 2, vocabulary: true }
guidance: { reasons: true, command: 0.25, random_exemplars: 0.05 }
memory: { gate: null, exemplars_in_prompt: true, practice: { same_route: 0.85 } }
stage: { exemplars: [0, 1, 2, 2, 2], without_frames: 0.15, decoy_frames: 0.2, text_weight: 3.0, text_every: 1 }
trainer: { eval_steps: 0.25, save_steps: 0.1 }
warmup:
  - optimizer: muon
    frames: 1
    trains_gate: false
    trainer: { max_steps: 3000, learning_rate: 1.5e-3, lr_scheduler_type: linear, warmup_steps: 0.02, weight_decay: 0.05 }
  - optimizer: muon
    trains_gate: false
    text_samples: 12
    trainer: { max_steps: 400, learning_rate: 4e-4, lr_scheduler_type: linear }
gate: { epochs: 3, learning_rate: 8e-4 }
c: { exemplars: [0, 2, 2], text_every: 1, trainer: { max_steps: 40, learning_rate: 2e-5 } }
