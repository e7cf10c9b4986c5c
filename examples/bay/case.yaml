# A long wave of uncertain height runs into a bay, at an uncertain tide. All the data are made up.
equation: shallow-water
terrain: {file: bay.asc, crs: "EPSG:32630"}
initial_level: 0.0
sides:
  left: {level: wave.csv}
gauges:
  harbour: [501200, 4800820]
  beach: [501520, 4800540]
parameters:
  manning: [0.02, 0.04]
  level_shift: [-0.3, 0.3]
  left_factor: [0.8, 1.2]
final_time: 480
