// The unit disc, whose core has half the radius.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("core") = {2};
Physical Surface("shell") = {3};
Physical Curve("rim") = CombinedBoundary{ Surface{:}; };
