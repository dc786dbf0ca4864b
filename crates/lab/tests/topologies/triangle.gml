graph [
  directed 0
  node [
    id 0
    label "Zürich"
    lon 8.55
    lat 47.37
  ]
  node [
    id 1
    label "Li&#232;ge &amp; Namur"
    Longitude 5.57
    Latitude 50.63
  ]
  node [
    id 7
    label "<b>None</b>"
  ]
  edge [
    source 0
    target 1
    dist 422.5
  ]
  edge [
    source 1
    target 7
  ]
  edge [
    source 7
    target 0
    dist 1250
  ]
]
