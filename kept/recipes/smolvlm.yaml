# A pretrained VLM that trains on a laptop's CPU: SmolVLM-256M, with the present frame as four tokens.
base: HuggingFaceTB/SmolVLM-256M-Instruct
model: { image_size: [128, 128] }
templates: brief
dtype: fastest
attention: eager # on a CPU its backward pass is the quicker one
skip: [a, b]

split: { encoder: [0.0, 0.9], stages: [0.0, 0.9], knowledge: [0.0, 0.9], validation: [0.9, 1.0] }
validation_samples: 16
guidance: { command: 0.1, random_exemplars: 0.15 }

trainer: { dataloader_num_workers: 0, eval_strategy: steps, eval_steps: 0.99, save_steps: 0.1, logging_steps: 0.05 }

encoder:
  model: { image_height: 64, image_width: 128 }
  hard_negatives: 32
  queue: 32
  trainer: { max_steps: 10, per_device_train_batch_size: 4, per_device_eval_batch_size: 8, save_strategy: steps, save_steps: 0.99 }

stage:
  lora: { r: 16, lora_alpha: 32 }
  error: distance
  smoothness: 0.0005
  curvature: 0.0
  ego_status: 0.0
  waypoint: 0.0
  frames: 1
  trainer:
    per_device_train_batch_size: 16
    per_device_eval_batch_size: 16
    gradient_accumulation_steps: 1
    activation_checkpointing: false
    learning_rate: 1e-3
    lr_scheduler_type: linear
    warmup_steps: 0.05

a: { numeric_weight: 0.05, text_every: 8, trainer: { max_steps: 120 } }
b: { text_weight: 0, trainer: { max_steps: 15, per_device_train_batch_size: 8, learning_rate: 3e-4 } }
c:
  exemplars: [0, 1, 2, 2]
  without_frames: 0.05
  numeric_weight: 0.3
  text_samples: 1 # an answer has fifteen times the tokens that the head needs
  trainer: { max_steps: 600, per_device_train_batch_size: 8, learning_rate: 6e-4 }
