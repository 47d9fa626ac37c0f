# The paper's setting, where the default recipe departs from it.
index: { clusters: 10, probes: 1, ef: 50 }
memory: { keys: encoder, candidates: 0 }
guidance: { reasons: false, command: 0.0, random_exemplars: 0.0, without_draft: 0.0 }
encoder:
  model: { motion_weight: 0.0 }
  flip: true
c: { exemplars: [0], without_frames: 0.0 }
