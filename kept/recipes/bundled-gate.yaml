# The third run of `make bundled`: the gate learns to read the localizer, on roads that the model has not seen.
extends: bundled
skip: [encoder, a, b]
model: { unrecognised_share: 0.35 }
memory:
  candidates: 24
  gate: bundled
  practice: { same_route: 0.8, partial: 0.2, other_drives: 10, by_position: 0.12 }
gate: { epochs: 5, learning_rate: 1.5e-3 }
c: { without_frames: 0.1, trainer: { max_steps: 10, learning_rate: 1e-5 } }
