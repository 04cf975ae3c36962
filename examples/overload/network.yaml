# A studio sends video to a tower by way of north or south. Both add forward error correction
# (fec), which makes the stream half as large again. Only south's onward link has room for that.
name: overload
functions:
  fec: {kind: encapsulate, ratio: 1.5}
controllers:
  - {id: c0, capacity: 1600, delay_ms: 1}
switches:
  - {id: studio, controller: c0, rules: 100}
  - {id: north, controller: c0, rules: 100, middlebox: {capacity_mbps: 200, functions: [fec]}}
  - {id: south, controller: c0, rules: 100, middlebox: {capacity_mbps: 200, functions: [fec]}}
  - {id: tower, controller: c0, rules: 100}
links:
  - {a: studio, b: north, capacity_mbps: 100, delay_ms: 2}
  - {a: north, b: tower, capacity_mbps: 100, delay_ms: 2}
  - {a: studio, b: south, capacity_mbps: 90, delay_ms: 2}
  - {a: south, b: tower, capacity_mbps: 150, delay_ms: 2}
