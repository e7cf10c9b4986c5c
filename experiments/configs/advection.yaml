model:
  problem: advection
  hidden: [16, 16, 16]
data:
  points: 3000
trainer:
  max_steps: 1000
