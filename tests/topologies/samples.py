"""A small file in each format, and views of what was read from one."""

GML = """graph [
  label "Tiny"
  node [ id 0 label "S&#227;o Paulo" Longitude -46.6 Latitude -23.5 ]
  node [ id 1 label "None" ]
  node [ id 2 label "None" ]
  node [ id 3 label "Island" ]
  edge [ source 0 target 1 LinkSpeedRaw 1000000000.0 ]
  edge [ source 1 target 0 LinkSpeedRaw 155000000.0 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="label" attr.type="string" for="node" id="l"/>
  <key attr.name="Longitude" attr.type="double" for="node" id="x"/>
  <key attr.name="Latitude" attr.type="double" for="node" id="y"/>
  <key attr.name="LinkSpeedRaw" attr.type="double" for="edge" id="s"/>
  <key attr.name="key" attr.type="int" for="edge" id="k"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">São Paulo</data>
      <data key="x">-46.6</data><data key="y">-23.5</data></node>
    <node id="1"><data key="l">None</data></node>
    <node id="2"><data key="l">None</data></node>
    <node id="3"><data key="l">Island</data></node>
    <edge source="0" target="1"><data key="s">1e9</data><data key="k">0</data></edge>
    <edge source="1" target="0"><data key="s">155e6</data><data key="k">0</data></edge>
    <edge source="1" target="2"/>
  </graph>
</graphml>
"""
SNDLIB = """?SNDlib native format; type: network; version: 1.0
# A comment
NODES (
  Oslo ( 10.7 59.9 )
  Bern ( 7.4 46.9 )
  Rome ( 12.5 41.9 )
)
LINKS (
  L1 ( Oslo Bern ) 622.00 0.00 0.00 0.00 ( 40000.00 1.00 )
  L2 ( Bern Rome ) 0.00 0.00 0.00 0.00 ( )
)
DEMANDS (
  D1 ( Oslo Rome ) 1 10.00 UNLIMITED
  D2 ( Rome Bern ) 1 40.00 UNLIMITED
  D3 ( Rome Oslo ) 1 0.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 L2 )
  )
)
"""
GRAPH = """NODES 3
label x y
0_Oslo 10.7 59.9
1_Bern 7.4 46.9
2_Rome 12.5 41.9

EDGES 4
label src dest weight bw delay
edge_0 0 1 1 9953280 10
edge_1 1 0 1 9953280 10
edge_2 1 2 1 2000000 10
edge_3 2 1 1 1000000 10
"""
DEMANDS = "DEMANDS 2\nlabel src dest bw\ndemand_0 0 2 1500\ndemand_1 2 1 300000\n"
YAML = """name: 010
functions: {zip: {kind: compress, ratio: .5}}
controllers: [{id: 1, capacity: 1e3}]
switches:
  - &plain {id: NO, controller: 1, rules: 20}
  - {<<: *plain, id: Zürich, middlebox: {capacity_mbps: 5, functions: [zip]}}
links:
  - {a: NO, b: Zürich, capacity_mbps: 12.5}
"""
SNDLIB_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Oslo"><coordinates><x>10.7</x><y>59.9</y></coordinates></node>
   <node id="Bern"><coordinates><x>7.4</x><y>46.9</y></coordinates></node>
   <node id="Rome"><coordinates><x>12.5</x><y>41.9</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>Oslo</source><target>Bern</target>
    <preInstalledModule><capacity>622.0</capacity><cost>0.0</cost></preInstalledModule>
    <additionalModules>
     <addModule><capacity>40000.0</capacity><cost>1.0</cost></addModule>
    </additionalModules>
   </link>
   <link id="L2"><source>Bern</source><target>Rome</target></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Oslo</source><target>Rome</target><demandValue> 10.0 </demandValue>
  </demand>
  <demand id="D2"><source>Rome</source><target>Bern</target><demandValue>40</demandValue></demand>
 </demands>
</network>
"""
NODE_LINK = """{"directed": false, "graph": {"capacity_unit": "Gbps"},
 "nodes": [{"id": 0, "name": "Oslo", "lon": 10.7, "lat": 59.9},
  {"id": 1, "name": "Bern", "lon": 7.4, "lat": 46.9}, {"id": 2, "pos": [12.5, 41.9]},
  {"id": "h1", "isHost": true}],
 "links": [{"source": 0, "target": 1, "capacity": 2.5},
  {"source": 1, "target": 2, "bw": 20, "delay": "4ms"}, {"source": "h1", "target": 2}]}
"""
TUTORIAL = """{"hosts": {"h1": {"ip": "10.0.1.1/24"}, "h2": {}},
 "switches": {"s1": {"runtime_json": "s1.json"}, "s2": {}, "s3": {}},
 "links": [["h1", "s1-p1"], ["s3-p1", "h2"],
  ["s1-p2", "s2-p12", "0", 0.5], ["s2-p1", "s3-p2", 5, 20], ["s1-p3", "s3-p3", "250us"]]}
"""
P4APP = """{"p4_src": "main.p4", "topology": {"default": {"bw": 10, "delay": "2ms"},
 "hosts": {"h1": {}, "h2": {}}, "switches": {"s1": {}, "s2": {}}, "routers": {"r1": {}},
 "links": [["h1", "s1"], ["r1", "h2"], ["s1", "s2", {"bw": 40, "loss": 1}],
  ["s2", "r1", {"delay": 500}]]}}
"""


def links(topology):
    return {(link.a, link.b): link.capacity_mbps for link in topology.links}


def demands(scenario):
    return [
        (each.source, each.destination, each.rate_mbps, each.requests) for each in scenario.flows
    ]


CFR_RL = """Node_num: 3\tEdge_num: 4
Link_index\tSource\tDestination\tOSPF\tCapacity(kbps)
0\t0\t2\t1\t8000
1\t2\t0\t1\t8000
2\t2\t1\t5\t2000
3\t1\t2\t5\t2000
"""
