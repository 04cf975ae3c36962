# Each of two offices has a firewall on its way to the cloud, and can reach the other's too.
name: two-firewalls
functions:
  # TCP can be silent for 3 s or more after a loss, and this firewall never forgets.
  firewall: {kind: program, python: "firewall.py:firewall", idle_timeout_s: 30}
controllers:
  - {id: c0, capacity: 10000}
switches:
  - {id: west, controller: c0}
  - {id: east, controller: c0}
  - {id: fw1, controller: c0, middlebox: {capacity_mbps: 20, functions: [firewall]}}
  - {id: fw2, controller: c0, middlebox: {capacity_mbps: 20, functions: [firewall]}}
  - {id: cloud, controller: c0}
links:
  - {a: west, b: fw1, capacity_mbps: 100, delay_ms: 2}
  - {a: east, b: fw2, capacity_mbps: 100, delay_ms: 2}
  - {a: west, b: east, capacity_mbps: 100, delay_ms: 2}
  - {a: fw1, b: cloud, capacity_mbps: 100, delay_ms: 10}
  - {a: fw2, b: cloud, capacity_mbps: 100, delay_ms: 10}
