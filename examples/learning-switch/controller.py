"""Learns where each MAC address is, and keeps a shortest path to it over the links that work."""

from functools import partial

import networkx

HOST_PORT = 1


def control(network):
    homes, installed = {}, {}

    def learn(switch, digest):
        if (mac := digest.values["mac"]) not in homes:
            homes[mac] = switch.name  # The first to report a sender is the switch that it is on.
            for each in network.switches.values():
                each.add_entry("senders", [mac], "NoAction")
            route()

    def flood(origin, packet_in):
        for switch in (each for each in network.switches.values() if each is not origin):
            switch.packet_out(packet_in.payload, {"port": HOST_PORT})

    def route():
        graph = network.graph().subgraph(network.switches)
        for mac, home in homes.items():
            for name, path in networkx.shortest_path(graph, target=home).items():
                port = graph[name][path[1]]["port"] if path[1:] else HOST_PORT
                if installed.get((name, mac)) != port:
                    switch = network.switch(name)
                    write = switch.modify_entry if (name, mac) in installed else switch.add_entry
                    write("destinations", [mac], "forward", [port])
                    installed[name, mac] = port

    for switch in network.switches.values():
        switch.on_digest(partial(learn, switch))
        switch.on_packet_in(partial(flood, switch))
    network.every(0.01, route)
