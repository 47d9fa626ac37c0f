# The paper's sizes and schedule, with made-up domains so that swapping the knowledge base matters.
# Every other recipe extends this one, or the one that it names in `extends`.

base: null # a RAG-TP model whose pretrained encoders are used, in place of pretraining
model: {} # fields of RagTpConfig, such as uses_lanes: false
seed: 0
validation: 0.1 # the share of scenarios that is held out
validation_samples: 4096

# transformers.TrainingArguments for every step. A step's own `trainer` goes on top.
trainer:
  num_train_epochs: 100
  per_device_train_batch_size: 128
  per_device_eval_batch_size: 512
  learning_rate: 1e-3
  lr_scheduler_type: cosine
  warmup_steps: 0.1
  weight_decay: 1e-4
  max_grad_norm: 5.0
  bf16: auto
  report_to: none
  logging_steps: 0.02
  eval_strategy: steps
  eval_steps: 0.1
  save_strategy: steps
  save_steps: 0.05
  save_total_limit: 2
  dataloader_num_workers: 4

pretrain:
  optimizer: trainer # the Trainer's `optim`, or muon, which learns faster (not with FSDP)
  foresight: 3.0 # the weight with which a history's embedding also predicts the future
  varied: 0.3 # the share of samples that are made faster, straighter, mirrored or noisier

knowledge: { clusters: 64, per_cluster: 200, representatives: true }

finetune:
  optimizer: trainer
  final_weight: 1.0 # of the best mode's final error, beside its negative log-likelihood
  same_place: 0.3 # the share of recorded samples that retrieve from their own place alone
  # Made-up domains, each with a knowledge base of `entries`. They take that `share` of the samples.
  variations: { count: 16, entries: 1000, share: 0.25 }

# The decoder for knowledge bases that are searched by position. It learns at named places with several recordings.
traffic:
  enabled: true
  optimizer: trainer
  final_weight: 1.0
  thinned: 0.3 # the share of samples that see only some of their tracks, down to one
  resized: 0.15 # scenes are made larger or smaller by up to this share, and mirrored
