model:
  problem: tokamak-d-shaped
  hidden: [24, 24, 24, 24]
data:
  points: 4000
monitor:
  every: 400
trainer:
  max_steps: 400
