# JdeRobot's training, for any vehicle. Every other recipe extends this one, or the one that it names in `extends`.

base: null # a model to go on from, such as an imported one. It brings its own settings and ranges
model: {} # fields of MemDCCPConfig, such as lower_half: true
fit_ranges: true # take v_range and w_range from the data, unless `model` gives them
seed: 0
validation: 0.1 # the share of drives that is held out; of each drive's end, if there are fewer than ten
validation_samples: 2048

# transformers.TrainingArguments
trainer:
  num_train_epochs: 100
  per_device_train_batch_size: 50
  per_device_eval_batch_size: 128
  learning_rate: 1e-4
  lr_scheduler_type: constant
  bf16: auto
  report_to: none
  logging_steps: 0.02
  eval_strategy: steps
  eval_steps: 0.1
  save_strategy: steps
  save_steps: 0.05
  save_total_limit: 2
  dataloader_num_workers: 4

network:
  optimizer: trainer # the Trainer's `optim`, or muon, which learns faster (not with FSDP)
  loss: squared # or absolute
  # The share of windows that are mirrored with w negated, recoloured, and given fog, shadow or speckle.
  mirror: 0.5
  colour: 0.7
  weather: 0.3
  turn_copies: 3 # the hardest turns are shown this many more times

knowledge:
  every: 1 # the memory holds a training window every this many frames
  drives: null # of at most this many drives
