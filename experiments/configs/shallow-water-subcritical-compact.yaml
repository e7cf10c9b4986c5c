model:
  problem: shallow-water-subcritical-compact
  hidden: [12, 12, 12]
  data_weight: 0.0
data:
  points: 6000
trainer:
  max_steps: 600
