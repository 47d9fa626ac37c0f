# A Qwen2-VL of about a million parameters, from random weights, on a CPU. Suits a few minutes of driving.
base: null
architecture:
  tie_word_embeddings: true
  text_config:
    hidden_size: 96
    intermediate_size: 192
    num_hidden_layers: 2
    num_attention_heads: 3
    num_key_value_heads: 3
    max_position_embeddings: 4096
    initializer_range: 0.06
    # A frame is four tokens wide, so the rotary waves must be short.
    rope_parameters: { rope_type: default, rope_theta: 100.0, mrope_section: [2, 2, 12] }
  vision_config:
    depth: 1
    embed_dim: 64
    hidden_size: 96
    num_heads: 2
    mlp_ratio: 2
    spatial_merge_size: 2
    temporal_patch_size: 1
    initializer_range: 0.04
model: { image_size: [56, 112] }
templates: compact
store_visual_tokens: false # this vision tower is quicker than a disk
grow: { vocabulary: true }

split: { encoder: [0.0, 0.9], stages: [0.0, 0.9], knowledge: [0.0, 0.9], validation: [0.9, 1.0] }
validation_samples: 512

trainer:
  dataloader_num_workers: 0
  per_device_eval_batch_size: 64
  eval_strategy: steps
  eval_steps: 0.2
  save_steps: 0.2
  logging_steps: 0.05

encoder:
  backbone: { model_type: resnet, layer_type: basic, embedding_size: 16, hidden_sizes: [16, 24, 32, 48], depths: [1, 1, 1, 1] }
  model: { image_height: 32, image_width: 64, hidden_size: 16, num_hidden_layers: 2, num_attention_heads: 2, embedding_size: 32 }
  # From random weights, the paper's ten hardest negatives and long queue make all keys collapse into one.
  hard_negatives: 64
  queue: 16
  temperature: 0.2
  colour_jitter: [0.2, 0.2, 0.2, 0.02]
  projection_learning_rate: 2e-3
  trainer: { activation_checkpointing: false, max_steps: 400, per_device_train_batch_size: 16, learning_rate: 2e-3, lr_scheduler_type: cosine, save_strategy: steps, eval_steps: 0.5, save_steps: 0.5 }

stage:
  lora: { r: 4, lora_alpha: 8 }
  error: distance
  smoothness: 0.001
  text_every: 8
  ego_status: 0.2
  waypoint: 0.1
  mirror: 0.5
  trainer:
    per_device_train_batch_size: 32
    per_device_eval_batch_size: 64
    gradient_accumulation_steps: 1
    activation_checkpointing: false
    weight_decay: 0.05
    warmup_steps: 0.05

warmup:
  - { optimizer: muon, exemplars: [0, 1, 2, 2], without_frames: 0.1, trainer: { max_steps: 1000, learning_rate: 1.5e-3 } }
a: { numeric_weight: 0.05, text_every: 1, trainer: { max_steps: 200, learning_rate: 3e-4 } }
b: { trainer: { max_steps: 200, learning_rate: 3e-4 } }
c: { exemplars: [0, 1, 2, 2], lora: { r: 16, lora_alpha: 32 }, trainer: { max_steps: 300, learning_rate: 3e-4 } }
