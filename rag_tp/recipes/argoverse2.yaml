# Argoverse 2's own task: 5 s of past and 6 s of future. Train it with --focal.
model: { history_steps: 50, future_steps: 60 }
