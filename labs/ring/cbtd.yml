# Every router of this lab uses this file. The one that has the core's address is the core.
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
