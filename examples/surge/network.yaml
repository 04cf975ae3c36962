# Two ways of 2 Mbit/s lead from the office to the cloud. `backup` takes part of the one by
# south, so `upload` gets the direct link. At three times its forecast, it needs both.
name: surge
controllers:
  - {id: c0, capacity: 1600}
switches:
  - {id: office, controller: c0}
  - {id: south, controller: c0}
  - {id: cloud, controller: c0}
links:
  - {a: office, b: cloud, capacity_mbps: 2}
  - {a: office, b: south, capacity_mbps: 2}
  - {a: south, b: cloud, capacity_mbps: 3}
hosts:
  - {id: client, switch: office, addresses: [192.0.2.10/24]}
  - {id: server, switch: cloud, addresses: [198.51.100.20/24]}
