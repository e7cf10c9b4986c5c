# A small flood wave in a river of uncertain roughness. All the data are made up.
equation: shallow-water
bottom: bed.csv
hydrograph: flood.csv
parameters:
  discharge: 2.0
  downstream_depth: 1.4
  manning: [0.025, 0.04]
final_time: 900
cells: 25
