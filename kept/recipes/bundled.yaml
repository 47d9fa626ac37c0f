# The model that ships with the package. `make bundled` trains it, on the simulator alone.
extends: small

split: { encoder: [0.0, 0.95], stages: [0.0, 0.95], knowledge: [0.0, 0.025], validation: [0.95, 1.0] }

encoder:
  trainer: { max_steps: 150 }

# Most steps go to the cheapest lesson: the present frame and the head. Then come the text, and the older frames.
warmup:
  - { frames: 1, exemplars: [0, 1, 2, 2], without_frames: 0.1, text_weight: 0, trainer: { max_steps: 8500, learning_rate: 7e-4, warmup_steps: 0.02 } }
  - { frames: 2, exemplars: [0, 1, 2, 2], without_frames: 0.1, text_every: 1, trainer: { max_steps: 900, per_device_train_batch_size: 16, learning_rate: 6e-4 } }
  - { exemplars: [0, 1, 2, 2], without_frames: 0.1, text_every: 4, trainer: { max_steps: 700, learning_rate: 3e-4 } }
a: { trainer: { max_steps: 200, learning_rate: 2e-4 } }
b: { trainer: { max_steps: 80, learning_rate: 1e-4 } }
c: { text_every: 4, trainer: { max_steps: 350, learning_rate: 2e-4 } }
