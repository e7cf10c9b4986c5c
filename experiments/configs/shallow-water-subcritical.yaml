model:
  problem: shallow-water-subcritical
  hidden: [12, 12, 12]
data:
  points: 4000
trainer:
  max_steps: 1000
