model:
  problem: shallow-water-subcritical-compact
  hidden: [12, 12, 12]
data:
  points: 6000
trainer:
  max_steps: 600
