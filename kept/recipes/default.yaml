# Qwen2-VL-2B on a full dataset. Every other recipe extends this one, or the one that it names in `extends`.

base: Qwen/Qwen2-VL-2B-Instruct # or any Qwen2-VL, Qwen2.5-VL, Qwen3-VL, SmolVLM or KEPT model, or `bundled`
architecture: null # with `base: null`, the config of a Qwen2-VL to train from random weights
dtype: auto # of the frozen weights: bfloat16 on a GPU that has it, else float32. `fastest` takes it on a CPU too.
attention: null # such as flash_attention_2
load_in_4bit: false # QLoRA: the frozen language model in 4 bits. It needs the `qlora` extra.
store_visual_tokens: true # encode each frame once for all stages and epochs, and keep its tokens in the run's folder
max_questions: 120000 # in Stage A
# history_seconds (3.0) is how much of the past the model is shown, and horizon_seconds (3.0) how far its plans reach.
# history_step_seconds (0.5) is how far apart its past states are; the paper's are 1 s apart.
# keeps_frame_shape (true) spares SmolVLM its squares. uses_numeric_modules (true) is false in the `export` recipe.
model: {} # also max_pixels (262144), image_size, top_k, layout (paper or fast), max_acceleration, max_curvature, adaptive_limits
templates: null # default, paper, fast, brief, compact or a folder; null takes those of a layout that is named, else the base's
seed: 0
skip: [] # steps that `train all` leaves out

# Spans of the drives, in a seeded order. They may overlap, but validation clips are never used elsewhere.
split:
  encoder: [0.0, 0.294]
  stages: [0.294, 0.588]
  knowledge: [0.588, 0.882]
  validation: [0.882, 1.0]
most_clips: {} # for `encoder`, `knowledge`, `a`, `b` or `c`: a larger part is thinned evenly to that many clips
validation_samples: 1000

index: { clusters: 1, probes: 3, m: 16, ef_construction: 200, ef: 32 }

memory:
  keys: place # or encoder: the TFSF encoder's, as in the paper. Only then does `train all` train it.
  candidates: 24 # how many clips are retrieved for the draft; 0 for no draft, as in the paper
  # null has every sample retrieve from the run's knowledge base. With several passes of each route, in drives named
  # ROUTE/PASS, each drive can be given a small memory of its own, which may help or mislead:
  #   same_route: the share of drives whose memory holds other passes of their route
  #   partial: the share of those in which the passes are cut short
  #   other_drives: up to this many drives of other routes are mixed in
  #   by_position: the share of memories that are searched by position
  practice: null

# What Stage C and the warm-up teach beside the plan.
guidance:
  reasons: true # the text answer follows short steps of reasoning, and only the tokens that the model chooses are learnt
  command: 0.3 # the share of samples that are told the route command, cut from their future. A log's own is always told.
  random_exemplars: 0.1 # the share whose prompt has exemplars drawn by lot, so as to learn how far to believe one
  without_draft: 0.1 # the share that starts from constant velocity, and has its exemplars in the prompt alone

# For a small KEPT model as the base, or a new one. It applies only if a warm-up runs, which trains what is added.
grow:
  layers: 0 # more layers for the language model
  vocabulary: false # a token for each fixed phrase of the reasoning and the answer

# transformers.TrainingArguments for every step. A step's own `trainer` goes on top.
trainer:
  bf16: auto
  report_to: none
  logging_steps: 50
  eval_strategy: epoch
  save_strategy: steps
  save_steps: 200
  save_total_limit: 2
  dataloader_num_workers: 4

encoder:
  backbone: microsoft/swin-tiny-patch4-window7-224 # any AutoBackbone, or a config for random weights
  model: { motion_weight: 0.9 } # fields of TFSFConfig
  temperature: 0.07
  hard_negatives: 10
  queue: 1024
  projection_learning_rate: 1e-4
  crop_scale: [0.8, 1.0]
  flip: false
  colour_jitter: [0.4, 0.4, 0.4, 0.1] # brightness, contrast, saturation, hue
  blur: 0.5
  trainer:
    num_train_epochs: 50
    per_device_train_batch_size: 8
    learning_rate: 1e-5
    weight_decay: 1e-4
    lr_scheduler_type: constant
    save_strategy: epoch
    activation_checkpointing: true # without it, a batch takes 13 GB

# What the stages and the warm-up share. `a`, `b`, `c` and each phase of `warmup` go on top.
stage:
  lora: { r: 8, lora_alpha: 16, lora_dropout: 0.0 } # peft.LoraConfig
  optimizer: trainer # the Trainer's `optim`, or muon, which learns faster from random weights (not with FSDP)
  numeric_weight: 1.0 # of equation 27 or 28
  text_weight: 1.0 # of the answer's cross-entropy
  text_every: 1 # the answer is learnt on every n-th step; the other steps read the prompt alone
  text_samples: null # this many samples of a batch have an answer and worked examples, the rest only markers; null for all
  error: squared # equation 28, or `distance`
  smoothness: 0.01
  curvature: 0.1
  exemplars: [0] # each sample draws its number of worked examples from this list; with 0 it has no memory
  frames: 7 # how many of the latest frames are shown
  # The share of samples that go without frames, show the status, show the waypoint, and are mirrored.
  without_frames: 0.0 # the share that is shown no frames. Stage C's share is also retrieved without them, and then shown none.
  ego_status: 0.5
  waypoint: 0.5
  mirror: 0.0
  decoy_frames: 0.0 # the share that is shown another clip's frames, distorted, so as to learn to leave the draft alone
  obstacles: 0.0 # the share that is told of an obstacle in its path, and whose future is made to brake for it
  practice: null # this step's own, in place of memory.practice
  without_draft: null # this step's own for the samples that have an answer, in place of guidance.without_draft
  trainer:
    num_train_epochs: 3
    per_device_train_batch_size: 1
    per_device_eval_batch_size: 1
    gradient_accumulation_steps: 8
    learning_rate: 1e-4
    lr_scheduler_type: cosine
    warmup_steps: 0.1
    activation_checkpointing: true

warmup: [] # phases that train all weights on Stage C's task; they run with `base: null`
warm_up_base: false # true runs them on a base too, which must be a KEPT model with whole weights
a: {}
b: {}
c: { exemplars: [0, 1, 2], without_frames: 0.1, obstacles: 0.15 }
