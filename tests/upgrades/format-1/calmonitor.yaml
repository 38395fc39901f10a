monitors:
  m:
    inbox: inbox
    labels: labels
    reference: reference.csv
    segment_by: camera
  classes:
    inbox: classes
    classes:
    - a
    - b
    - c
    reference: three.csv
