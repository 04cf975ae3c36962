# The gateway compresses each packet with deflate, then puts it in a VXLAN tunnel.
name: capture
functions:
  zip: {kind: compress, ratio: 0.6, codec: deflate}
  vxlan: {kind: encapsulate, protocol: vxlan}
controllers:
  - {id: c0, capacity: 1600}
switches:
  - {id: office, controller: c0, rules: 100}
  - {id: gateway, controller: c0, rules: 100, middlebox: {capacity_mbps: 100, functions: [zip, vxlan]}}
  - {id: cloud, controller: c0, rules: 100}
links:
  - {a: office, b: gateway, capacity_mbps: 100}
  - {a: gateway, b: cloud, capacity_mbps: 100}
hosts:
  - {id: client, switch: office, addresses: [192.0.2.10/24, "2001:db8:1::10/64"]}
  - {id: server, switch: cloud, addresses: [198.51.100.20/24, "2001:db8:2::20/64"]}
