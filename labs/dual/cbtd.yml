# Every router of this lab uses this file. They agree on cores by themselves, in each family.
ipv6: true
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
