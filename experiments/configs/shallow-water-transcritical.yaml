model:
  problem: shallow-water-transcritical
  hidden: [12, 12]
  data_weight: 0.0
data:
  points: 2000
trainer:
  max_steps: 600
