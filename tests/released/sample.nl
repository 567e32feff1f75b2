g3 1 1 0	# problem sample
 2 2 1 0 0	# sizes
 1 1
 0 0
 2 2 2
 0 0 0 1
 0 0 0 0 0
 4 2
 0 0
 1 0 0 0 0
S4 1 scaling_factor
0 2.5
S1 1 priority
1 7
V2 1 0
1 2.0
o5
o0
v0
n-2.0
s2
C0
o2
v0
v1
C1
n0.0
O0 1
o54
3
l10
o16
v2
o2
n-3.0
o5
v1
n2.0
d1
1 1.0
x2
0 0.25
1 0.5
r
2 -9.0
1 1.0
b
0 -5.0 5.0
3 
k1
2
J0 2
0 0.0
1 0.0
J1 2
0 1.0
1 1.0
G0 2
0 0.0
1 0.0
