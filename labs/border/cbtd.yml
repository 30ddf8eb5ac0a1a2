# The router inside.
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.3}
