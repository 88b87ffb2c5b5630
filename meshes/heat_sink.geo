// A finned aluminium heat sink on two chips, in metres. A film of paste lies on each chip.
SetFactory("OpenCASCADE");
side = 0.04; base = 0.004; fin = 0.002; height = 0.02;
chip = 0.01; film = 0.0001; die = 0.001;

Box(1) = {0, 0, 0, side, side, base};
For k In {0:1}
  left = 0.005 + 0.02 * k;
  Box(2 + k) = {left, (side - chip) / 2, -film, chip, chip, film};
  Box(4 + k) = {left, (side - chip) / 2, -film - die, chip, chip, die};
EndFor
For k In {0:3}
  Box(6 + k) = {k * (side - fin) / 3, 0, base, fin, side, height};
EndFor
BooleanFragments{Volume{:}; Delete;}{}

Physical Volume("aluminium", 1) = {1, 6:9};
Physical Volume("paste", 2) = {2, 3};
Physical Volume("cpu", 3) = {4};
Physical Volume("gpu", 4) = {5};
