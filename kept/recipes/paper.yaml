# The paper's setting, where the default recipe departs from it.
templates: paper
model: { history_step_seconds: 1.0 }

# nuScenes' training scenes give about 19,700 clips, so the paper's parts cannot all lie apart. The encoder needs no
# labels, and shares the scenes of the stages.
split: { encoder: [0.0, 0.48], stages: [0.0, 0.48], knowledge: [0.48, 0.96], validation: [0.96, 1.0] }
most_clips: { encoder: 9062, knowledge: 9062, a: 10000, b: 10000, c: 1117 }

index: { clusters: 10, probes: 1, ef: 50 }
memory: { keys: encoder, candidates: 0 }
guidance: { reasons: false, command: 0.0, random_exemplars: 0.0, without_draft: 0.0 }
encoder:
  model: { motion_weight: 0.0 }
  flip: true
stage: { waypoint: 1.0 }
# The paper gives three epochs for Stages A and B, and none for Stage C. The authors' code has ten.
c: { exemplars: [0], without_frames: 0.0, obstacles: 0.0, trainer: { num_train_epochs: 10 } }
