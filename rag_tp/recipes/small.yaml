# For a CPU: a second a token, one layer, and a narrow MLP on the points of the nearest lanes.
model: { steps_per_token: 10, num_hidden_layers: 1, num_attention_heads: 4, point_size: 32, max_lanes: 16, decoder_size: 192, num_candidates: 16 }
trainer:
  dataloader_num_workers: 0
  lr_scheduler_type: linear
  warmup_steps: 0.02
  weight_decay: 0.05
  eval_steps: 0.25
  save_steps: 0.25
  logging_steps: 0.1
pretrain: { optimizer: muon, trainer: { max_steps: 800, learning_rate: 4e-3 } }
finetune: { optimizer: muon, trainer: { max_steps: 3000, per_device_train_batch_size: 256, learning_rate: 3e-3 } }
traffic: { optimizer: muon, trainer: { max_steps: 6000, learning_rate: 3e-3 } }
