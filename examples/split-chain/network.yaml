# Two sites, joined by one slow link. Each site's middlebox can compress, and can add a tunnel.
name: split-chain
functions:
  zip: {kind: compress, ratio: 0.5}
  tunnel: {kind: encapsulate, ratio: 1.6}
controllers:
  - {id: c0, capacity: 1000}
switches:
  - {id: branch, controller: c0, rules: 100, middlebox: {capacity_mbps: 1000, functions: [zip, tunnel]}}
  - {id: carrier, controller: c0, rules: 100}
  - {id: head-office, controller: c0, rules: 100, middlebox: {capacity_mbps: 1000, functions: [zip, tunnel]}}
links:
  - {a: branch, b: carrier, capacity_mbps: 100}
  - {a: carrier, b: head-office, capacity_mbps: 1000}
