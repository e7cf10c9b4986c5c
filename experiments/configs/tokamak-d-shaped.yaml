model:
  problem: tokamak-d-shaped
  hidden: [24, 24, 24, 24]
  data_weight: 30
data:
  points: 3000
  data_points: 600
monitor:
  every: 400
trainer:
  max_steps: 400
