model:
  problem: shallow-water-2d
  hidden: [12, 12]
  data_weight: 1.0
data:
  points: 4000
  data_points: 2000
trainer:
  max_steps: 700
