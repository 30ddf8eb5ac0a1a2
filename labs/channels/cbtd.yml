# Both routers use this file. Channels need no core.
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
bootstrap: {}               # stand for no role
msnip:
  ranges: [232.0.0.0/8]
