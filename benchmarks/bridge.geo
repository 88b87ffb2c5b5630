// A section of a roof with an aluminium bridge, in metres: the second test case of ISO 10211.
SetFactory("OpenCASCADE");
width = 0.5; height = 0.0475; slab = 0.006; batten = 0.005; flange = 0.015; sheet = 0.0015;
below_slab = height - slab; below_batten = below_slab - batten;

// The sheet runs along the inside, up the left edge, and under the batten.
Point(1) = {0, 0, 0};
Point(2) = {width, 0, 0};
Point(3) = {width, sheet, 0};
Point(4) = {sheet, sheet, 0};
Point(5) = {sheet, below_batten - sheet, 0};
Point(6) = {flange, below_batten - sheet, 0};
Point(7) = {flange, below_batten, 0};
Point(8) = {0, below_batten, 0};
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
Rectangle(2) = {0, below_batten, 0, flange, batten};
Rectangle(3) = {0, below_slab, 0, width, slab};
Rectangle(4) = {0, 0, 0, width, height};
BooleanFragments{Surface{:}; Delete;}{}

Physical Surface("aluminium") = {1};
Physical Surface("wood") = {2};
Physical Surface("concrete") = {3};
Physical Surface("insulation") = {4};
