# Qwen2-VL-2B on NAVSIM, which shows an agent four frames, its velocity and acceleration, and the route's command.
model: { history_seconds: 1.5 }
split: { encoder: [0.0, 0.7], stages: [0.0, 0.7], knowledge: [0.7, 0.98], validation: [0.98, 1.0] }
stage: { ego_status: 1.0, waypoint: 0.0 }
