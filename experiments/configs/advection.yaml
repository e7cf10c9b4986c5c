model:
  problem: advection
  hidden: [20, 20, 20]
  data_weight: 0.0
data:
  points: 3000
  spacing: chebyshev
monitor:
  degree: 3
trainer:
  max_steps: 500
