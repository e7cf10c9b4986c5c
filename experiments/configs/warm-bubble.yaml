model:
  problem: warm-bubble
  hidden: [12, 12]
  data_weight: 30.0
data:
  points: 300
  data_points: 600
monitor:
  samples: 0
trainer:
  max_steps: 150
