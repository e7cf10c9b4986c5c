model:
  problem: shallow-water-subcritical
  hidden: [12, 12, 12]
  data_weight: 0.0
data:
  points: 4000
trainer:
  max_steps: 1000
