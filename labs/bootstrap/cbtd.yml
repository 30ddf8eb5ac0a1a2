# No cores: every router stands for BSR and for core, with its loopback address.
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
