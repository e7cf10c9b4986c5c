model:
  problem: shallow-water-mound
  hidden: [24, 24, 24]
  boundary_weight: 1.0
  data_weight: 100.0
data:
  points: 600
  boundary_points: 200
  data_points: 1200
  reference_samples: 96
monitor:
  every: 100
trainer:
  max_steps: 400
