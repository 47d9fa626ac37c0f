# For a CPU: a few minutes of Muon on the error that is reported. Frames lie on their long side.
model: { image_height: 50, image_width: 100 }
validation_samples: 512
trainer:
  max_steps: 2500
  per_device_train_batch_size: 32
  learning_rate: 7e-4
  lr_scheduler_type: linear
  warmup_steps: 0.03
  weight_decay: 0.2
  bf16: true # nearly twice as fast on a CPU that has it; set false on one that has not
  dataloader_num_workers: 0
  eval_steps: 0.25
  save_steps: 0.25
  logging_steps: 0.1
network: { optimizer: muon, loss: absolute }
