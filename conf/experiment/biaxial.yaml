# @package _global_
# A composite plate of 100 mm between four grips, whose forces are measured. Lengths are in mm and moduli in GPa.
components: 2
medium:
  kind: inclusions
  contrast: 10
  cells: [96, 96]
coarse_cells: [16, 16]
extent: [100, 100]
thickness: 2.0
ports: ["x==0 and 25<=y<=75", "x==100 and 25<=y<=75", "y==0 and 25<=x<=75", "y==100 and 25<=x<=75"]
experiments: 12
f: 0.0
noise: 0.02
noise_kind: additive
