# Repeated edges and labels, a self-loop, missing places, an isolated node, gaps in ids, accents and markup.
Creator "by hand"
graph [
  multigraph 1
  node [ id 0 label "Z&#252;rich" Longitude 8.55 Latitude 47.37 ]
  node [ id 3 label "Liège" Longitude 5.57 Latitude 50.63 ]
  node [ id 4 label "</script><b id=x>{data}" Longitude 2.35 Latitude 48.85 ]
  node [ id 9 label "None" ]
  node [ id 10 label "None" Longitude 9.19 Latitude 45.46 ]
  node [ id 20 label "<img src=x onerror=alert(1)>&#27;[2J" ]
  node [ id 77 label "Nowhere" ]
  edge [ source 0 target 3 ]
  edge [ source 3 target 0 ]
  edge [ source 3 target 4 ]
  edge [ source 4 target 9 ]
  edge [ source 9 target 10 ]
  edge [ source 10 target 0 ]
  edge [ source 10 target 10 ]
  edge [ source 20 target 4 ]
]
