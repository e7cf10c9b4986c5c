model:
  problem: shallow-water-transcritical
  hidden: [12, 12]
data:
  points: 2000
trainer:
  max_steps: 600
